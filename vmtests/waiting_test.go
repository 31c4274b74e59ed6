package vmtests

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/guest"
)

func TestWaitingGuestNeverWritesToAnotherDisk(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	old := r.boot(guest.Config{Disks: []string{r.volume("web", 8*mib), r.volume("data", 8*mib)}})
	check(t, r.daemon.Stop())
	old.sh("dd if=/dev/urandom of=/dev/vda bs=4k count=1 oflag=direct </dev/null >/dev/null 2>&1 &")
	r.refusal("waiting to get it back", "volume", "delete", "web")
	r.cli("volume", "delete", "web", "--force")
	socket := r.volume("web", 8*mib)
	check(t, r.daemon.Start(step(t)))
	eventually(t, "the VM is turned away", func() bool { return strings.Contains(r.daemon.Log(), "an earlier volume of this name") })
	old.sh("dd if=/dev/vdb of=/dev/null bs=4k count=1 iflag=direct")

	// Another VM gets the new disk while the first still asks for its own.
	next := r.boot(guest.Config{Disks: []string{socket}})
	next.expect("tr -d '\\0' </dev/vda | wc -c", "0")
	if written := r.stats().BlocksWritten; written != 0 {
		t.Errorf("%d blocks were written", written)
	}

	check(t, r.daemon.Stop())
	old.Kill()
	r.cli("volume", "delete", "data")
}
