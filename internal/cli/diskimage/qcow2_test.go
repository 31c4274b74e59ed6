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
