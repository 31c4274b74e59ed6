package vmtests

import (
	"crypto/md5"
	"crypto/rand"
	"fmt"
	"os"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

// TestOneGuestLendsToAnother gives two guests the same files on separate
// volumes, each with a filesystem of its own.
func TestOneGuestLendsToAnother(t *testing.T) {
	t.Parallel()
	const (
		blocks   = 4 * 256
		makeData = `mkfs.ext4 -q -E lazy_itable_init=0 /dev/vda; mount /dev/vda /mnt
			for n in 1 2 3 4; do dd if=/data of=/mnt/$n bs=1M skip=$((n - 1)) count=1; done; sync`
		digest = "cat /mnt/[1-4] | md5sum"
		forget = "echo 1 >/proc/sys/vm/drop_caches"
	)
	r := newRig(t, borrowingAlone...)
	data := make([]byte, blocks*blockSize)
	rand.Read(data)
	want := fmt.Sprintf("%x  -", md5.Sum(data))
	tools, files := []guest.Tool{guest.Ext4}, map[string]string{"/data": r.bed.Path("data")}
	check(t, os.WriteFile(files["/data"], data, 0o600))

	reader := r.boot(guest.Config{Disks: []string{r.volume("reader", 64*mib)}, Tools: tools, Files: files})
	lender := r.boot(guest.Config{
		Disks: []string{r.volume("lender", 64*mib)}, Tools: tools, Files: files,
		MaxMemoryMiB: 1024, Modules: []string{"virtio_balloon"}, Args: []string{"-device", "virtio-balloon-pci"},
	})
	reader.sh(makeData)
	lender.sh(makeData)

	// Inference would let the reader borrow from the pages it has just dropped.
	// Overwriting its free memory leaves the lender as the only source.
	read := func(reader *machine) { reader.t.Helper(); reader.expect(forget+"\n"+digest, want) }
	scrub := func(reader *machine) {
		reader.t.Helper()
		reader.sh(forget + "\ndd if=/dev/zero of=/tmp/scrub bs=1M count=64; rm /tmp/scrub")
	}
	expectLending := func(t *testing.T) {
		t.Helper()
		lender.in(t).expect(forget+"\n"+digest, want)
		scrub(reader.in(t))
		got := r.in(t).during(func() { read(reader.in(t)) })
		t.Logf("of %d blocks, %d were borrowed and %d read from the disk", got.BlocksRead, got.BlocksReadBorrowed, got.BlocksReadDisk)
		if got.BlocksReadBorrowed < blocks*95/100 || got.BlocksReadDisk > blocks*5/100 {
			t.Error("want at least 95% borrowed")
		}
	}

	for _, c := range []struct {
		name    string
		prepare func(*machine)
		disturb func(*machine)
	}{
		{"balloons", nil, func(m *machine) {
			m.sh(forget)
			m.qmp("balloon", qmpArgs{"value": 192 * mib})
			eventually(m.t, "the balloon has grown", func() bool { return m.number(totalMemory) < 192*1024 })
			m.qmp("balloon", qmpArgs{"value": 512 * mib})
		}},
		{"unplugs memory", plugMemory, unplugMemory},
		{"reboots", nil, func(m *machine) {
			check(m.t, m.Reboot(step(m.t)))
			m.sh("mount /dev/vda /mnt")
		}},
		{"exits", nil, func(m *machine) { m.Kill() }},
	} {
		t.Run(c.name, func(t *testing.T) {
			reader, lender := reader.in(t), lender.in(t)
			if c.prepare != nil {
				c.prepare(lender)
			}
			expectLending(t)

			reader.shf(`rm -f /tmp/stop /tmp/done; : >/tmp/digests
				(until [ -e /tmp/stop ]; do %s; %s >>/tmp/digests; done; touch /tmp/done) >/dev/null 2>&1 &`, forget, digest)
			c.disturb(lender)
			reader.expect("touch /tmp/stop; until [ -e /tmp/done ]; do usleep 10000; done; sort -u /tmp/digests", want)
			read(reader)
		})
	}

	// With the lender gone the same steps need the disk, so it was the lender
	// that answered before.
	scrub(reader)
	if got := r.during(func() { read(reader) }); got.BlocksReadDisk < blocks/2 {
		t.Errorf("with no lender, only %d of %d blocks came from the disk", got.BlocksReadDisk, blocks)
	}
}
