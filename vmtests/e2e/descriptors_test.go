package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/workload"
)

const lowLimit descriptors.Limit = 200

const smallDisk = 16 // blocks

// shortage matches a refusal that names the limit and the remedy.
var shortage = regexp.MustCompile(`short of file descriptors \(its limit is \d+\); raise LimitNOFILE=`)

// startWithHardLimit starts the daemon, which must be stopped, under a limit that it cannot raise.
func (r rig) startWithHardLimit(limit descriptors.Limit) {
	r.Helper()
	wrapper := r.TempDir() + "/limited"
	program := r.daemon.Use(wrapper)
	defer r.daemon.Use(program)
	// Another process writes the script, since a fork of this one could keep it open and busy.
	script := fmt.Sprintf("#!/bin/sh\nulimit -n %d && exec '%s' \"$@\"\n", limit, program)
	r.must(exec.CommandContext(r.Context(), "sh", "-c", `printf %s "$1" > "$0" && chmod +x "$0"`, wrapper, script).Run())
	r.must(r.daemon.Start(r.Context()))
}

// setSoftLimit changes the limit of the running daemon.
func (r rig) setSoftLimit(limit descriptors.Limit) {
	r.Helper()
	var now unix.Rlimit
	r.must(unix.Prlimit(r.daemon.Process().PID(), unix.RLIMIT_NOFILE, nil, &now))
	now.Cur = uint64(limit)
	r.must(unix.Prlimit(r.daemon.Process().PID(), unix.RLIMIT_NOFILE, &now, nil))
}

// snapshots takes n of a volume, and returns their names.
func (r rig) snapshots(source, prefix string, n int) (names []string) {
	r.Helper()
	var specs []control.Spec
	for i := range n {
		names = append(names, fmt.Sprintf("%s%04d", prefix, i))
		specs = append(specs, control.Spec{Name: names[i], Source: source, Snapshot: true})
	}
	for some := range slices.Chunk(specs, dedup.MaxCopies) {
		_, err := control.CopyVolumes.Call(r.Context(), r.client(), "", some)
		r.must(err)
	}
	return names
}

func (r rig) unserved() (names []string) {
	r.Helper()
	volumes, err := r.client().Volumes(r.Context())
	r.must(err)
	for _, v := range volumes {
		if v.Unserved != "" {
			assert.True(r, "the reason is given: "+v.Unserved, shortage.MatchString(v.Unserved))
			names = append(names, v.Name)
		}
	}
	return names
}

// scrapeMetrics needs a daemon that was given --metrics.
func (r rig) scrapeMetrics() string {
	r.Helper()
	urls := regexp.MustCompile(`http://127\.0\.0\.1:\d+/metrics`).FindAllString(r.daemon.Log(), -1)
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}}
	answer, err := client.Get(urls[len(urls)-1])
	r.must(err)
	defer answer.Body.Close()
	assert.Equal(r, "status", answer.StatusCode, http.StatusOK)
	return string(assert.Must(io.ReadAll(answer.Body)))
}

func (r rig) expectShortageLogged(message, volume string) {
	r.Helper()
	r.eventually("the log names the shortage for "+volume, func() bool {
		return slices.ContainsFunc(strings.Split(r.daemon.Log(), "\n"), func(line string) bool {
			return strings.Contains(line, message) && strings.Contains(line, `"`+volume+`"`) && shortage.MatchString(line)
		})
	})
}

func (r rig) exercise(guest *workload.Volume) {
	r.Helper()
	r.must(guest.Fill(nil))
	r.must(guest.Verify())
}

// tryVM returns a new VM that stays until the test ends, or nil if it is refused.
func (r rig) tryVM(volume string, queues int) *frontend.Disk {
	disk, err := frontend.Connect(r.daemon.Socket(volume), frontend.Options{Queues: queues})
	if err != nil {
		return nil
	}
	r.Cleanup(disk.Close)
	return disk
}

func TestShortageOfDescriptorsRefusesOnlyNewcomers(t *testing.T) {
	r := newRig(t, "--metrics", "127.0.0.1:0")
	r.setSoftLimit(lowLimit)
	guest := r.create("running", smallDisk, frontend.Options{Queues: 1})
	r.exercise(guest)

	names := r.snapshots("running", "s", lowLimit.Sockets()-1)
	_, err := control.CreateVolume.Call(r.Context(), r.client(), "", control.Spec{Name: "extra", Size: blockSize})
	assert.True(t, fmt.Sprint("a volume too many is refused: ", err), fault.KindOf(err) == fault.NoSpace && shortage.MatchString(err.Error()))
	assert.Equal(t, "volumes", len(r.stats().Volumes), lowLimit.Sockets())
	_, err = control.RenameVolume.Call(r.Context(), r.client(), names[len(names)-1], control.Rename{To: "renamed"})
	r.must(err)
	assert.Equal(t, "volumes without a socket", len(r.unserved()), 0)

	// There are descriptors for these queues, but only in the reserve.
	assert.True(t, "a VM with too many queues is refused", r.tryVM(names[0], 28) == nil)
	r.expectShortageLogged("dropped the front end", names[0])
	var vms []*frontend.Disk
	for vm := r.tryVM(names[1], 1); vm != nil; vm = r.tryVM(names[1+len(vms)], 1) {
		vms = append(vms, vm)
	}
	assert.True(t, "smaller VMs are admitted for a while", len(vms) > 1)
	r.expectShortageLogged("dropped the front end", names[1+len(vms)])

	r.must(guest.Pause())
	r.must(guest.Resume())
	r.must(guest.Reconnect())
	r.exercise(guest)
	// The last VM comes back even when no newcomer could have the descriptors that it frees.
	r.setSoftLimit(lowLimit - 12)
	r.must(vms[len(vms)-1].Reconnect())
	assert.Must(vms[len(vms)-1].ReadAt(make([]byte, blockSize), 0))
	r.cli("scrub")
	r.cli("volume", "export", "running", t.TempDir()+"/image")
	assert.True(t, "metrics are served", strings.Contains(r.scrapeMetrics(), `vhost_dedup_volume_attached{volume="running"} 1`))
	r.cli("volume", "delete", "renamed")

	r.setSoftLimit(2 * lowLimit)
	r.exercise(r.create("extra", smallDisk, frontend.Options{}))
	r.checkPool()
}

func TestDaemonWithMoreVolumesThanDescriptorsServesWhatItCan(t *testing.T) {
	r := newRig(t)
	r.cli("volume", "create", "writable", "64K")
	names := r.snapshots("writable", "s", int(lowLimit)+10)
	// These come last by name, and need more than idle volumes leave by themselves.
	var guests []*workload.Volume
	for i := range 4 {
		guests = append(guests, r.create(fmt.Sprint("z", i), smallDisk, frontend.Options{Queues: 8, Reconnect: true}))
	}
	r.must(r.daemon.Kill())
	r.startWithHardLimit(lowLimit)
	r.expectShortageLogged("some volumes have no socket", r.unserved()[0])
	for _, guest := range guests {
		r.exercise(guest)
	}
	unserved := r.unserved()
	assert.True(t, "only snapshots go without", unserved[len(unserved)-1] == names[len(names)-1])
	assert.True(t, "the list says so", regexp.MustCompile(unserved[len(unserved)-1]+` .* unserved`).MatchString(r.output("volume", "list")))

	for _, guest := range guests {
		guest.Close()
	}
	r.eventually("what the VMs leave goes to other volumes", func() bool { return len(r.unserved()) == len(names)+5-lowLimit.Sockets() })
	unserved = r.unserved()
	r.cli("volume", "delete", "writable", names[len(names)-1])
	assert.True(t, "a deleted volume's place goes to the next", r.tryVM(unserved[0], 1) != nil)
	assert.Equal(t, "volumes without a socket", len(r.unserved()), len(unserved)-2)
	r.checkPool()
}

// A limit below what is open stands for any cause that the daemon cannot foresee.
func TestDaemonOutlastsHavingNoDescriptorAtAll(t *testing.T) {
	r := newRig(t, "--metrics", "127.0.0.1:0")
	guest := r.create("running", smallDisk, frontend.Options{})
	r.snapshots("running", "s", 2)
	halfway := assert.Must(frontend.Dial(r.daemon.Socket("s0000")))
	defer halfway.Close()
	assert.Must(halfway.Get(frontend.GetFeatures, nil))

	r.setSoftLimit(3)
	r.must(halfway.Send(frontend.Encode(frontend.SetVringCall, 1, frontend.Pack(uint64(0))), guest.Queues[0].CallFD))
	r.must(halfway.AwaitHangUp())
	for socket, message := range map[string]string{"control": "a client", "s0001.sock": "a front end", "agent.vsock_7412": "an agent"} {
		r.must(assert.Must(net.Dial("unix", r.daemon.RunPath(socket))).Close())
		assert.Eventually(t, "accepting "+message+" fails", func() bool { return strings.Contains(r.daemon.Log(), "cannot accept "+message) })
	}
	r.exercise(guest)

	r.setSoftLimit(lowLimit)
	r.expectShortageLogged("withheld a message's descriptors", "s0000")
	r.scrapeMetrics()
	r.eventually("the volume takes VMs again", func() bool { return r.tryVM("s0001", 1) != nil })
	r.checkPool()
}
