package diskimage

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/base/fault"
)

func TestCutCompressedClusterIsRefused(t *testing.T) {
	content := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content[len(content)-4096:])
	raw := save(t, "disk", content)
	for _, options := range []string{"compat=1.1", "compat=0.10", "extended_l2=on", "cluster_size=8K", "compression_type=zstd"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			// A sound image need not be padded to a sector. A deflate stream can
			// itself end in a zero.
			image := convert(t, raw, "-O qcow2 -c -o "+options)
			used := len(bytes.TrimRight(image, "\x00"))
			expectContent(t, save(t, "x.qcow2", image[:min(used+1, len(image))]), Options{}, content)
			for _, lost := range []int{40, 1024} {
				cut := save(t, "x.qcow2", image[:used-lost])
				expectRefusal(t, cut, Options{}, fault.Damaged, "truncated")

				overlay := cut + ".qcow2"
				qemuImg(t, "create", "-f", "qcow2", "-F", "qcow2", "-b", cut, overlay)
				expectRefusal(t, overlay, Options{FollowBacking: true}, fault.Damaged, "truncated")
			}
		})
	}
}

func TestCutTableIsRefused(t *testing.T) {
	content := make([]byte, 1<<20)
	content[len(content)-1] = 1
	image := convert(t, save(t, "disk", content), "-O qcow2")
	l1 := binary.BigEndian.Uint64(image[40:])
	l2 := binary.BigEndian.Uint64(image[l1:]) & qcow2TableOffset
	for _, length := range []uint64{l1, l2 + 8} {
		expectRefusal(t, save(t, "x.qcow2", image[:length]), Options{}, fault.Damaged, "truncated")
	}
}

func TestFeatureThatQEMULacksIsNoDamage(t *testing.T) {
	image := convert(t, save(t, "disk", smallDisk()), "-O qcow2")
	image[72] |= 0x40 // an incompatible feature from the future
	expectRefusal(t, save(t, "x.qcow2", image), Options{}, fault.Invalid, "Unsupported qcow2 feature")
}

func TestLazyReferenceCountsAreNoDamage(t *testing.T) {
	t.Parallel()
	path := save(t, "x.qcow2", nil)
	qemuImg(t, "create", "-f", "qcow2", "-o", "lazy_refcounts=on", path, "64K")
	through(t, "qemu-io -c 'write -P 7 0 64K' -c flush -c 'sigraise 9' "+path+" || true", nil)
	expectRefusal(t, path, Options{}, fault.Invalid, "qemu-img check -r all")
	qemuImg(t, "check", "-r", "all", path)
	expectContent(t, path, Options{}, bytes.Repeat([]byte{7}, 64<<10))
}

func TestDeathOfQEMUIsNoDamage(t *testing.T) {
	t.Parallel()
	image := open(t, save(t, "x.qcow2", convert(t, save(t, "disk", smallDisk()), "-O qcow2")), Options{})
	server := image.reader.(*qemuReader).nbdDisk
	check(t, server.server.Process.Kill())
	<-server.exited
	expectError(t, image.Content(func(int64, []byte) error { return nil }), fault.Failed, "qemu-nbd")
}
