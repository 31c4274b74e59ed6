package e2e

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

// storeRig is a rig whose commands use a store in a directory.
type storeRig struct {
	rig
	dir, keyFile string
}

func newStoreRig(t *testing.T, serveFlags ...string) storeRig {
	t.Helper()
	r := storeRig{rig: newRig(t, serveFlags...)}
	r.dir, r.keyFile = r.daemon.Pool+"-store", r.daemon.Pool+"-key"
	r.daemon.Env = []string{"VHOST_DEDUP_STORE=" + r.dir, "VHOST_DEDUP_STORE_KEY_FILE=" + r.keyFile}
	r.cli("store", "init")
	r.keepSecrets()
	return r
}

func (r storeRig) keepSecrets() {
	key := strings.TrimSpace(string(assert.Must(os.ReadFile(r.keyFile))))
	r.Cleanup(func() { assert.True(r, "the log has no key", !strings.Contains(r.daemon.Log(), key)) })
}

// anotherHost has a new pool, and the same store.
func (r storeRig) anotherHost(serveFlags ...string) storeRig {
	r.Helper()
	other := storeRig{rig{r.T, assert.Must(testbed.ForTest(r).StartDaemon(r.Context(), serveFlags...))}, r.dir, r.keyFile}
	other.daemon.Env = r.daemon.Env
	other.keepSecrets()
	return other
}

func (r storeRig) push(args ...string) (did control.Pushed) {
	r.Helper()
	r.must(json.Unmarshal([]byte(r.output(append([]string{"volume", "push", "--json"}, args...)...)), &did))
	return did
}

// pushed returns the guest of a full volume "disk" that has been pushed.
func (r storeRig) pushed(blocks int) *workload.Volume {
	r.Helper()
	v := r.create("disk", blocks, frontend.Options{Reconnect: true})
	r.must(v.Fill(nil))
	r.push("disk")
	return v
}

// pullAndCutOff leaves "disk" lazy, with nothing fetched and its store down. The
// pull finds no packs, which is the one way to be sure that it has fetched none.
func (r storeRig) pullAndCutOff() (endOutage func()) {
	r.Helper()
	packs, away := filepath.Join(r.dir, "packs"), r.dir+"-away"
	r.must(os.Rename(packs, away))
	r.cli("volume", "pull", "disk", "--lazy")
	r.must(r.daemon.Stop())
	r.must(os.Rename(away, packs))
	r.must(os.Rename(r.dir, away))
	r.must(r.daemon.Start(r.Context()))
	return func() { r.must(os.Rename(away, r.dir)) }
}

func (r storeRig) info(name string) control.Details {
	r.Helper()
	return assert.Must(control.GetDetails.Call(r.Context(), r.client(), name, control.None{}))[0]
}

func (r storeRig) awaitFill(name string) {
	r.Helper()
	r.eventually("the volume is filled in", func() bool { return !assert.Must(r.client().Volume(r.Context(), name)).NeedsStore })
}

func (r storeRig) packs() []string {
	return assert.Must(filepath.Glob(filepath.Join(r.dir, "packs", "*")))
}

// storedBytes is less than the blocks, which have much in common.
func (r storeRig) storedBytes() (total int64) {
	for _, pack := range r.packs() {
		total += assert.Must(os.Stat(pack)).Size()
	}
	return total
}

// fails runs a command that must fail with an exit code, and returns all that it said.
func (r rig) fails(code int, args ...string) string {
	r.Helper()
	cmd := r.daemon.Command(r.Context(), args...)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != code {
		r.Fatalf("%q: %v, want exit code %d: %s", args, cmd.ProcessState, code, out)
	}
	return string(out)
}

// The guest writes the blocks in turn, round after round, so at any one moment the
// first of them are one round ahead of the rest.
func TestPushOfAVolumeInUseIsOfOneMoment(t *testing.T) {
	const blocks = 2 * workload.MiB
	r := newStoreRig(t)
	v := r.create("disk", blocks, frontend.Options{})
	var round atomic.Uint64
	stop := r.background(func(func() bool) error {
		now := round.Add(1)
		_, err := v.Run(workload.Job{Write: true, Content: func(block int) pattern.ID { return pattern.ID(now<<32 | uint64(block)) }})
		return err
	})
	r.eventually("all is written", func() bool { return round.Load() > 1 })
	r.push("disk")
	r.push("disk")
	stop()
	other := r.anotherHost()
	for _, name := range []string{"1", "2"} {
		other.cli("volume", "pull", "disk@"+name, name)
		var rounds []pattern.ID
		for block := range slices.Chunk([]byte(other.output("volume", "export", name, "-")), blockSize) {
			id := pattern.Stamp(block)
			assert.True(t, "the block is whole, and in its place", id.Matches(block) && int(uint32(id)) == len(rounds))
			rounds = append(rounds, id>>32)
		}
		assert.Equal(t, "blocks", len(rounds), blocks)
		if rounds = slices.Compact(rounds); len(rounds) > 2 || len(rounds) == 2 && rounds[0] != rounds[1]+1 {
			t.Errorf("version %s has blocks of the rounds %v", name, rounds)
		}
	}
}

func TestTransfersCostWhatHasChanged(t *testing.T) {
	const blocks, changed = 16 * workload.MiB, 40
	r := newStoreRig(t)
	v := r.pushed(blocks)
	first := slices.Clone(v.Blocks)
	_, err := v.Run(workload.Job{Write: true, Random: true, End: workload.MiB, Until: count(changed)})
	r.must(err)
	r.must(r.daemon.Restart(t.Context()))
	did, stats := r.push("disk"), r.stats()
	if cost := max(did.BytesRead, stats.BlocksRead*blockSize, stats.StoreBytesSent+stats.StoreBytesReceived); cost > changed*blockSize*3/2 {
		t.Errorf("a push of %d blocks cost %d bytes", changed, cost)
	}
	r.must(r.daemon.Restart(t.Context()))
	idle := r.stats()
	did, stats = r.push("disk"), r.stats()
	assert.True(t, "the store's memory comes out of the host cache", stats.HostCacheBytes < idle.HostCacheBytes-90<<20)
	assert.True(t, "a push of nothing costs next to nothing", did.BytesRead == 0 && stats.StoreBytesSent+stats.StoreBytesReceived < 100<<10)

	other := r.anotherHost()
	other.cli("volume", "pull", "disk")
	r.must(other.attach("disk", v.Blocks, frontend.Options{}).Verify())
	for _, host := range []storeRig{r, other} { // one has pushed most of it, and one pulled
		r.must(host.daemon.Restart(t.Context()))
		host.cli("volume", "pull", "disk@1", "old")
		if got := host.stats().StoreBytesReceived; got > r.storedBytes()/2 {
			t.Errorf("a version that differs in %d blocks took a download of %d bytes", changed, got)
		}
		r.must(host.attach("old", first, frontend.Options{}).Verify())
	}
	other.checkPool()
}

// The push gets as far as the part of a lazy volume that another store withholds.
func TestHostsShareANameOnlyOnPurpose(t *testing.T) {
	first := newStoreRig(t)
	second, third := first.anotherHost(), first.anotherHost()
	first.cli("volume", "create", "disk", "1M")
	first.push("disk")
	first.cli("volume", "delete", "disk")
	first.cli("volume", "create", "disk", "1M")
	assert.Equal(t, "the version of a volume that was made anew", first.push("disk").Number, 2)

	second.cli("volume", "create", "disk", "1M")
	assert.True(t, "a namesake is told the way out", strings.Contains(second.fails(4, "volume", "push", "disk"), "--as"))
	assert.Equal(t, "its version once it insists", second.push("disk", "--as", "disk").Number, 3)
	third.cli("volume", "pull", "disk")
	assert.Equal(t, "the version of a volume that was restored", third.push("disk").Number, 4)
}

func TestKilledPushLeavesNoVersionAndIsNotWasted(t *testing.T) {
	const blocks = 8 * workload.MiB
	r := newStoreRig(t, "--memory", "64M")
	v := r.create("disk", blocks, frontend.Options{Reconnect: true})
	noise := make([]byte, (blocks-workload.MiB)*blockSize)
	rand.Read(noise)
	assert.Must(v.WriteAt(noise, 0))

	// A link that leads nowhere keeps the push from writing its root.
	versions := filepath.Join(r.dir, "versions")
	r.must(os.Symlink("nowhere", versions))
	push := r.daemon.Command(t.Context(), "volume", "push", "disk")
	r.must(push.Start())
	r.eventually("a pack is sent", func() bool { return len(r.packs()) > 0 })
	r.must(r.daemon.Kill())
	assert.True(t, "the push fails", push.Wait() != nil)
	assert.Equal(t, "versions", strings.TrimSpace(r.output("store", "list", "--json")), "[]")

	r.must(os.Remove(versions))
	r.must(r.daemon.Start(t.Context()))
	assert.True(t, "the next push sends less", r.push("disk").AddedBytes < int64(len(noise))-1<<20)
	other := r.anotherHost()
	other.cli("volume", "pull", "disk")
	assert.True(t, "its version is whole", other.output("volume", "export", "disk", "-") == r.output("volume", "export", "disk", "-"))
	r.cli("store", "check", "--data")
	r.checkPool()
}

func TestTenClonesDownloadWhatOneDoes(t *testing.T) {
	const blocks = 4 * workload.MiB
	first := newStoreRig(t)
	content := first.pushed(blocks).Blocks
	r := first.anotherHost()
	endOutage := r.pullAndCutOff()
	var guests errgroup.Group
	for i := range 10 {
		r.cli("volume", "clone", "disk", fmt.Sprint("clone", i))
		guests.Go(r.attach(fmt.Sprint("clone", i), content, frontend.Options{}).Verify)
	}
	r.eventually("all wait", func() bool { return r.stats().StoreReadsWaiting >= 10 })
	endOutage()
	r.must(guests.Wait())
	r.awaitFill("clone9")
	if got, stored := r.stats().StoreBytesReceived, r.storedBytes(); got < stored*9/10 || got > stored*11/10 {
		t.Errorf("ten clones of %d stored bytes downloaded %d", stored, got)
	}
	r.eventually("the pin is released", func() bool { return strings.TrimSpace(r.output("store", "pins", "--json")) == "[]" })
}

func overwrite(t *testing.T, path string, at int64) {
	t.Helper()
	file := assert.Must(os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0))
	defer file.Close()
	assert.Must(file.WriteAt([]byte("damaged!"), at))
}

func TestTamperingIsNamedAndAPushMendsIt(t *testing.T) {
	first := newStoreRig(t)
	content := first.pushed(4 * workload.MiB).Blocks
	overwrite(t, first.packs()[0], first.storedBytes()*3/4)
	r := first.anotherHost()
	assert.True(t, "a pull names the version", strings.Contains(r.fails(6, "volume", "pull", "disk"), "disk@1"))
	assert.Equal(t, "volumes", len(r.stats().Volumes), 0)

	r.cli("volume", "pull", "disk", "--lazy")
	v := r.attach("disk", content, frontend.Options{})
	_, err := v.Run(workload.Job{End: workload.MiB})
	r.must(err)
	assert.Fails(t, v.Verify(), frontend.IOError)
	r.eventually("the trouble shows", func() bool { return strings.Contains(r.info("disk").StoreError, "damaged") })

	assert.True(t, "a check names the version", strings.Contains(r.fails(6, "store", "check", "--data"), "harms disk@1"))
	assert.True(t, "so does a quick one from then on", strings.Contains(r.fails(6, "store", "check"), "harms disk@1"))
	assert.True(t, "and a list", strings.Contains(r.output("store", "list"), "disk@1 (damaged)"))
	first.push("disk")
	r.cli("volume", "pull", "disk", "sound")
	r.must(r.attach("sound", content, frontend.Options{}).Verify())
}

func TestScrubRepairsFromTheStore(t *testing.T) {
	r := newStoreRig(t, "--compression", "off", "--cache", "off")
	v := r.pushed(workload.MiB)
	r.must(r.daemon.Stop())
	path := filepath.Join(r.daemon.Pool, "data")
	data := assert.Must(os.ReadFile(path))
	for _, id := range v.Blocks[10:13] {
		overwrite(t, path, int64(bytes.Index(data, binary.LittleEndian.AppendUint64(nil, uint64(id)))))
	}
	r.must(r.daemon.Start(t.Context()))
	r.daemon.Env = nil
	r.must(os.Rename(r.dir, r.dir+"-away"))
	assert.True(t, "a scrub names the store that it could not ask", strings.Contains(r.fails(6, "scrub"), r.dir))
	r.must(os.Rename(r.dir+"-away", r.dir))
	if out := r.output("scrub"); !strings.Contains(out, "3 damaged blocks; fetched") || r.stats().LastScrub.Repaired != 3 {
		t.Errorf("the scrub says %q, and the daemon %+v", out, r.stats().LastScrub)
	}
	r.must(v.Verify())
	r.checkPool()
}

func TestSnapshotOfAStaleCopyIsNoBackup(t *testing.T) {
	a, b, v := twoHosts(t)
	a.push("disk", "--as", "backups")
	a.quit(v)
	b.cli("volume", "take-over", "disk")
	a.cli("volume", "snapshot", "disk", "nightly")
	for _, name := range []string{"disk", "backups"} {
		a.expectSaid(a.fails(exitConflict, "volume", "push", "nightly", "--as", name), "stale copy")
	}
	a.expectSaid(strings.Join(a.push("nightly", "--as", "archive").Warnings, " "), "may lack")

	b.cli("volume", "snapshot", "disk", "nightly")
	assert.Equal(t, "the owner's warnings", len(b.push("nightly", "--as", "backups").Warnings), 0)

	t.Log("the snapshot stays what it is when the volume has come back, and when that is gone")
	a.persist("the volume comes back", "volume", "take-over", "disk")
	a.expectSaid(a.fails(exitConflict, "volume", "push", "nightly", "--as", "backups"), "stale copy")
	a.cli("volume", "stay", "disk")
	a.cli("volume", "delete", "disk")
	a.expectSaid(a.fails(exitConflict, "volume", "push", "nightly", "--as", "backups"), "stale copy")
}

func TestSnapshotUnderItsOwnNameLeavesItsVolumesBase(t *testing.T) {
	r := newStoreRig(t)
	r.must(r.create("disk", 64, frontend.Options{}).Fill(nil))
	r.push("disk")
	r.cli("volume", "snapshot", "disk", "once")
	r.push("once")
	r.cli("store", "forget", "once")
	assert.Equal(t, "bytes read", r.push("disk").BytesRead, 0)
}
