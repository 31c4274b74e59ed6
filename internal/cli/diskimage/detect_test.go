package diskimage

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/partitioned"
)

// save writes a file of this name in a new directory.
func save(t *testing.T, name string, content []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, content, 0o600))
	return path
}

func load(t *testing.T, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	check(t, err)
	return content
}

// convert returns the image that qemu-img makes of the raw file with these flags.
func convert(t *testing.T, raw, flags string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "converted")
	qemuImg(t, slices.Concat([]string{"convert", "-f", "raw"}, strings.Fields(flags), []string{raw, path})...)
	return load(t, path)
}

func open(t *testing.T, path string, options Options) *Image {
	t.Helper()
	image, err := Open(t.Context(), path, options)
	check(t, err)
	t.Cleanup(func() { _ = image.Close() })
	return image
}

// expectWarnings wants one warning for each of the phrases, and no other.
func expectWarnings(t *testing.T, image *Image, phrases ...string) {
	t.Helper()
	if !slices.EqualFunc(image.Warnings, phrases, strings.Contains) {
		t.Errorf("the warnings are %q, want %q", image.Warnings, phrases)
	}
}

func padded(content []byte) []byte {
	return slices.Concat(content, make([]byte, -len(content)&(smallSector-1)))
}

func TestOtherContainersAreRefused(t *testing.T) {
	raw, _ := sampleDisk(t)
	small := save(t, "small", load(t, raw)[:64<<10])
	made := func(command ...string) []byte {
		out, err := exec.Command(command[0], append(command[1:], small)...).Output()
		check(t, err)
		return out
	}
	begins := func(magic string) []byte { return append([]byte(magic), load(t, small)...) }
	for _, c := range []struct {
		words   string
		content []byte
	}{
		{"lzma", made("xz", "-0c", "--format=lzma")},
		{"QED", convert(t, small, "-O qed")},
		{"version 1", convert(t, small, "-O qcow")},
		{"Parallels", convert(t, small, "-O parallels")},
		{"lz4", begins("\x04\x22\x4d\x18\x64\x70\xb9")},
		{"lz4", begins("\x02\x21\x4c\x18")},
		{"7z", begins("7z\xbc\xaf\x27\x1c\x00\x04")},
		{"zip", begins("PK\x03\x04")},
		{"Proxmox", begins("VMA\x00\x00\x00\x00\x01")},
		{"Android", begins("\x3a\xff\x26\xed\x01\x00")},
		{"LUKS", begins("LUKS\xba\xbe\x00\x01aes")},
		{"Apple", slices.Concat(load(t, small), padded([]byte("koly\x00\x00\x00\x04")))},
	} {
		for _, name := range []string{"disk", "disk.img", "disk.qcow2"} {
			expectRefusal(t, save(t, name, c.content), Options{}, fault.Invalid, c.words)
		}
		path := save(t, "disk", c.content)
		expectRefusal(t, path, Options{Format: QCOW2}, fault.Invalid, c.words)
		expectContent(t, path, Options{Format: Raw}, padded(c.content))
	}
}

func TestTextIsNoDisk(t *testing.T) {
	for text, words := range map[string]string{
		"<!DOCTYPE html>\n<html><body>404</body></html>\n":            `begins "<!DOCTYPE html>"`,
		"\xef\xbb\xbf\r\n <HTML>" + strings.Repeat(" ", 500):          `begins "<HTML>"`, // a whole sector
		"\xff\xfe<\x00h\x00t\x00m\x00l\x00>\x00":                      `begins "<html>"`,
		`<?xml version="1.0"?><Error><Code>AccessDenied</Code>`:       `begins "<?xml`,
		`{"message":"Unauthorized"}`:                                  "Unauthorized",
		"version https://git-lfs.github.com/spec/v1\noid sha256:00\n": "git-lfs",
		"404: Not Found":                         `begins "404: Not Found"`,
		strings.Repeat("d41d8cd9  a.img\n", 999): `begins "d41d8cd9  a.img"`,
	} {
		for name, companion := range map[string]bool{"x.qcow2": false, "x.img": false, "x.raw": false, "x.iso": false, "x.txt": true} {
			path := save(t, name, []byte(text))
			expectRefusal(t, path, Options{}, fault.Invalid, words)
			if _, err := read(t, path, Options{}); errors.Is(err, ErrNoDisk) != companion {
				t.Errorf("%s gave %v", name, err)
			}
		}
	}
	words := bytes.Repeat([]byte("a guest's words\n"), 64)
	expectContent(t, save(t, "x.img", words), Options{}, words)
}

func TestRawMustNotContradictItsName(t *testing.T) {
	_, content := sampleDisk(t)
	content = content[:8192]
	partitioned.MBR(content, linux(8, 8))
	for name, words := range map[string]string{
		"x.qcow2": "qcow2", "X.QCOW2": "qcow2", "x.qcow2.part": "qcow2", "x.qcow2.1": "qcow2", "x.qcow2?download=1": "qcow2",
		"x.raw.qcow2": "qcow2", "x.qcow2 (1)": "qcow2", "x.vmdk": "vmdk", "x.VHD": "vhd", "x.avhdx": "vhdx", "x.vdi": "vdi",
		"x.qcow2.gz": "gzip", "x.img.XZ": "xz", "x.raw.br": "brotli", "x.tar": "tar", "x.ova": "OVA", "x.dmg": "Apple",
	} {
		path := save(t, name, content)
		expectRefusal(t, path, Options{}, fault.Damaged, words)
		expectContent(t, path, Options{Format: Raw}, content)
	}
	for _, name := range []string{"x", "qcow2", "x.img", "x.RAW", "x.qcow2.raw", "x.vhd.img", "x-flat.vmdk", "debian-12.4", "x.iso", "vm.zone"} {
		path := save(t, name, content)
		expectContent(t, path, Options{}, content)
		expectWarnings(t, open(t, path, Options{}))
	}
}

func TestContentOutranksTheName(t *testing.T) {
	raw, content := sampleDisk(t)
	image := convert(t, raw, "-O qcow2")
	for name, warnings := range map[string][]string{
		"x.img": nil, "x.qcow2.gz": nil, "a,file.filename=b\xff.qcow2": nil, "x.raw": {"name says raw"}, "x.vmdk": {"name says vmdk"},
	} {
		path := save(t, name, image)
		expectContent(t, path, Options{}, content)
		expectWarnings(t, open(t, path, Options{}), warnings...)
	}
}

func TestWhatAQCOW2LeavesBehind(t *testing.T) {
	path := filepath.Join(t.TempDir(), "x.qcow2")
	qemuImg(t, "create", "-f", "qcow2", path, "0")
	expectRefusal(t, path, Options{}, fault.Invalid, "size is 0")
	qemuImg(t, "create", "-f", "qcow2", path, "1M")
	qemuImg(t, "snapshot", "-c", "monday", path)
	expectWarnings(t, open(t, path, Options{}), "internal snapshots (1)")
}

func TestCutDataFileIsRefused(t *testing.T) {
	raw, content := sampleDisk(t)
	data := filepath.Join(t.TempDir(), "data")
	path := save(t, "x.qcow2", convert(t, raw, "-O qcow2 -o data_file="+data))
	check(t, os.Truncate(data, int64(len(content)-4096)))
	expectRefusal(t, path, Options{FollowBacking: true}, fault.Damaged, "truncated")
}

// inherit returns the path of a descriptor for file such as a shell would pass on.
func inherit(t *testing.T, file *os.File) string {
	t.Helper()
	fd, err := unix.Dup(int(file.Fd()))
	check(t, errors.Join(err, file.Close()))
	t.Cleanup(func() { _ = unix.Close(fd) })
	return fmt.Sprint("/dev/fd/", fd)
}

func TestDescriptorsAreRead(t *testing.T) {
	raw, content := sampleDisk(t)
	for _, flags := range []string{"-O raw", "-O qcow2"} {
		path := save(t, "x", convert(t, raw, flags))
		file, err := os.Open(path)
		check(t, err)
		descriptor := inherit(t, file)
		expectContent(t, descriptor, Options{}, content)
		check(t, os.Remove(path))
		expectContent(t, descriptor, Options{}, content)
	}
	expectRefusal(t, "/dev/fd/9999", Options{}, fault.NotFound, "not open")
}
