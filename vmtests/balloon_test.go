package vmtests

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/guest"
)

// hostBytes returns how much of the host's memory the guest's RAM takes.
func (m *machine) hostBytes() int64 {
	m.t.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", m.PID()))
	check(m.t, err)
	for _, file := range files {
		if target, _ := os.Readlink(file); strings.HasPrefix(target, "/memfd:memory-backend-memfd") {
			var st unix.Stat_t
			check(m.t, unix.Stat(file, &st))
			return st.Blocks * 512
		}
	}
	m.t.Fatal("QEMU has no file for its RAM")
	return 0
}

func TestReadsLeaveAnotherGuestsBalloonAlone(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	lender := r.boot(guest.Config{
		MemoryMiB: 256, Disks: []string{r.volume("lender", 64*mib)},
		Modules: []string{"virtio_balloon"}, Args: []string{"-device", "virtio-balloon-pci"},
	})
	const digest = "md5sum </dev/vda"
	want := lender.sh("dd if=/dev/urandom of=/dev/vda bs=1M count=64 conv=fsync 2>/dev/null; " + digest)
	r.cli("volume", "clone", "lender", "reader")
	reader := r.boot(guest.Config{Disks: []string{r.daemon.Socket("reader")}})

	lender.sh("echo 1 >/proc/sys/vm/drop_caches")
	lender.qmp("balloon", qmpArgs{"value": 112 * mib})
	eventually(t, "the balloon has grown", func() bool {
		var balloon struct{ Actual int64 }
		check(t, lender.QMP("query-balloon", nil, &balloon))
		return balloon.Actual == 112*mib
	})
	lender.qmp("stop", nil) // so that only the daemon can touch its memory
	before := lender.hostBytes()
	got := r.during(func() { reader.expect(digest, want) })
	after := lender.hostBytes()
	t.Logf("the lender went from %d to %d KiB; %d borrows were stale", before>>10, after>>10, got.BorrowsRejected)
	if after > before || got.BorrowsRejected < 1024 {
		t.Error("want no growth from at least 1,024 stale borrows")
	}
}
