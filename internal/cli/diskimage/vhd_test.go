package diskimage

import (
	"bytes"
	"encoding/binary"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/base/fault"
)

// withFooter returns the VHD with text at offset in both copies of its footer.
func withFooter(image []byte, offset int, text string) []byte {
	image = slices.Clone(image)
	footer := image[len(image)-512:]
	copy(footer[offset:], text)
	clear(footer[64:68])
	var sum uint32
	for _, b := range footer {
		sum += uint32(b)
	}
	binary.BigEndian.PutUint32(footer[64:], ^sum)
	if bytes.HasPrefix(image, []byte("conectix")) {
		copy(image, footer)
	}
	return image
}

func TestFixedVHDLosesOnlyItsFooter(t *testing.T) {
	raw, content := sampleDisk(t)
	image := convert(t, raw, "-O vpc -o subformat=fixed,force_size")
	t.Setenv("PATH", "") // it needs no QEMU
	for _, name := range []string{"x.vhd", "x.img", "x"} {
		path := save(t, name, image)
		expectContent(t, path, Options{}, content)
		if format := open(t, path, Options{}).Format; format != VHD {
			t.Errorf("%s is %s", name, format)
		}
	}
	expectContent(t, save(t, "short footer", image[:len(image)-1]), Options{}, content)
	for _, guestWrote := range []string{"QFI\xfb", "\x1f\x8b\x08", "conectix"} {
		rest := len(guestWrote)
		expectContent(t, save(t, "x", append([]byte(guestWrote), image[rest:]...)), Options{}, append([]byte(guestWrote), content[rest:]...))
	}

	expectRefusal(t, save(t, "x.vhd", image[:1<<20]), Options{}, fault.Damaged, "truncated")
	expectRefusal(t, save(t, "x", image[512:]), Options{}, fault.Damaged, "footer counts")
	expectRefusal(t, save(t, "x", withFooter(image, 63, "\x03")), Options{}, fault.Damaged, "does not begin like one")
	expectRefusal(t, save(t, "x", content), Options{Format: VHD}, fault.Damaged, "no footer")
	image[len(image)-400] ^= 1
	expectRefusal(t, save(t, "x", image), Options{}, fault.Damaged, "checksum")
}

func TestVHDKeepsTheSectorsPastItsGeometry(t *testing.T) {
	raw, content := sampleDisk(t)
	// 90 cylinders, 4 heads and 17 sectors are 27 sectors short of the disk.
	image := withFooter(convert(t, raw, "-O vpc -o force_size"), 56, "\x00\x5a\x04\x11")
	for _, maker := range []string{"vbox", "vpc ", "win "} {
		expectContent(t, save(t, "x.vhd", withFooter(image, 28, maker)), Options{}, content)
	}
}

func TestDifferencingDisksAreRefused(t *testing.T) {
	raw, _ := sampleDisk(t)
	vdi := convert(t, raw, "-O vdi")
	vdi[76] = 4
	// QEMU puts a VHDX's metadata items 64 KiB into their region: the block size,
	// the flags, the disk's size, its ID, and the logical sector size.
	vhdx := convert(t, raw, "-O vhdx -o block_size=1M")
	items := bytes.Index(vhdx, []byte("metadata")) + 64<<10
	large := slices.Clone(vhdx)
	binary.LittleEndian.PutUint32(large[items+32:], 4096)
	expectRefusal(t, save(t, "x", large), Options{}, fault.Invalid, "4096-byte sectors")
	vhdx[items+4] |= 2
	const parentLocator = "\x2d\x5f\xd3\xa8\x0b\xb3\x4d\x45\xab\xf7\xd3\xd8\x48\x34\xab\x0c"
	table := vhdx[items-64<<10:]
	table[10]++ // the count of its entries
	copy(table[32*int(table[10]):], parentLocator)

	vhd := withFooter(convert(t, raw, "-O vpc -o force_size"), 63, "\x04")
	for format, image := range map[Format][]byte{VHD: vhd, VDI: vdi, VHDX: vhdx} {
		for _, options := range []Options{{}, {Format: format}, {FollowBacking: true}} {
			expectRefusal(t, save(t, "x", image), options, fault.Invalid, "differencing "+format.Name())
		}
	}
	overlay := filepath.Join(t.TempDir(), "overlay")
	qemuImg(t, "create", "-f", "qcow2", "-F", "vpc", "-b", save(t, "x.vhd", vhd), overlay)
	expectRefusal(t, overlay, Options{FollowBacking: true}, fault.Invalid, "differencing vhd")
}
