package e2e

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	nbd "vhost-dedup/internal/testkit/nbdclient"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

const allocation = "base:allocation"

func (r rig) nbd(name string, contexts ...string) *nbd.Client {
	r.Helper()
	c, err := nbd.Open(r.daemon.RunPath("nbd"), name, contexts...)
	r.must(err)
	r.Cleanup(func() { c.Close() })
	return c
}

func (r rig) expectNoNBD(name string, words ...string) {
	r.Helper()
	c, err := nbd.Open(r.daemon.RunPath("nbd"), name)
	if err == nil {
		c.Close()
		r.Fatalf("%s was opened", name)
	}
	r.expectSaid(err.Error(), words...)
}

func (r rig) expectOverNBD(c *nbd.Client, content []pattern.ID) {
	r.Helper()
	data, err := c.Get(0, len(content)*blockSize)
	r.must(err)
	for i, id := range content {
		if !id.Matches(data[i*blockSize:][:blockSize]) {
			r.Fatalf("block %d is wrong", i)
		}
	}
}

func random(bytes int) []byte {
	data := make([]byte, bytes)
	_, _ = rand.Read(data) // never fails
	return data
}

// Each connection has every fourth run of 100 bytes, so all of them patch each block at once.
func TestNBDWritesThatRaceWithinABlockAllLast(t *testing.T) {
	const connections, run, runs = 4, 100, 4 * 120
	r := newRig(t)
	r.cli("volume", "create", "disk", "1M")
	want := random(run * runs)
	reader := r.nbd("disk")
	r.must(reader.Put(0, bytes.Repeat([]byte{1}, len(want))))
	var writers errgroup.Group
	start := make(chan struct{})
	for first := range connections {
		c := r.nbd("disk")
		var requests []nbd.Request
		for i := first; i < runs; i += connections {
			request := nbd.Request{Command: nbd.Write, Offset: int64(i * run), Data: want[i*run:][:run]}
			if i%7 == 0 {
				clear(request.Data)
				request.Command, request.Length, request.Data = nbd.WriteZeroes, run, nil
			}
			requests = append(requests, request)
		}
		writers.Go(func() error { <-start; return doAll(c, requests) })
	}
	close(start)
	r.must(writers.Wait())
	assert.True(t, "each byte is its writer's", bytes.Equal(assert.Must(reader.Get(0, len(want))), want))
	r.checkPool()
}

func doAll(c *nbd.Client, requests []nbd.Request) error {
	err := c.Send(requests...)
	for _, request := range requests {
		var reply nbd.Reply
		if err == nil {
			if reply, err = c.Receive(request); reply.Errno != 0 {
				err = reply.Errno
			}
		}
	}
	return err
}

func TestNBDClientKeepsItsVolumeAndItsWritesThroughAKill(t *testing.T) {
	r := newRig(t)
	r.cli("volume", "create", "disk", "16M")
	r.cli("volume", "snapshot", "disk", "old")
	data := random(5<<20 + 77)
	r.must(r.nbd("disk").Put(333, data))
	r.must(r.daemon.Kill())
	for range 2 { // stopped, and then running
		for _, command := range [][]string{{"delete", "disk"}, {"rollback", "disk", "old"}, {"rename", "disk", "new"}} {
			r.expectSaid(r.fails(exitConflict, append([]string{"volume"}, command...)...), "an NBD client", "waiting")
		}
		r.must(r.daemon.Restart(t.Context()))
	}
	r.expectNoBoot("an NBD client")
	r.expectSaid(r.output("volume", "info", "disk"), fmt.Sprintf("pid %d", os.Getpid()), "waiting")

	c := r.nbd("disk")
	assert.True(t, "the write has lasted", bytes.Equal(assert.Must(c.Get(333, len(data))), data))
	r.must(c.Close())
	r.cli("volume", "rollback", "disk", "old")
	r.checkPool()
}

func TestNBDAndVMsTakeTurns(t *testing.T) {
	r := newRig(t)
	v := r.create("disk", workload.MiB, frontend.Options{})
	r.must(v.Fill(nil))
	r.expectNoNBD("disk", "in use by a VM", "volume snapshot disk")
	r.expectNoNBD("absent", "no volume")
	r.expectNoNBD("", "must be a volume's")
	r.cli("volume", "snapshot", "disk", "old")
	for range 3 {
		r.expectOverNBD(r.nbd("old"), v.Blocks)
	}
	r.must(r.attach("old", v.Blocks, frontend.Options{}).Verify())
	assert.Fails(t, r.nbd("old").Put(0, []byte("x")), syscall.EPERM)
	r.quit(v)

	c, other := r.nbd("disk"), r.nbd("disk")
	r.expectOverNBD(c, v.Blocks)
	r.expectNoBoot("read a snapshot instead")
	r.expectSaid(r.output("volume", "info", "disk"), "nbd+unix:///disk?socket="+r.daemon.RunPath("nbd"), "connections: 2")
	r.expectSaid(r.output("top", "--count", "1", "--interval", "10ms"), "disk    nbd")
	assert.Equal(t, "connections", r.stats().Volumes[0].NBDConnections, 2)
	r.expectSaid(r.fails(exitConflict, "volume", "delete", "disk"), "in use by an NBD client")
	r.must(other.Close())
	r.cli("volume", "delete", "disk", "--force")
	r.must(c.AwaitHangUp())
	r.cli("volume", "create", "disk", "1M")
	r.expectNoNBD("disk", "an earlier volume")
}

func TestNBDBorrowsOnlyWhatIsTrueAndNotPrivate(t *testing.T) {
	r := newRig(t, borrowingAlone...)
	content := r.twins(workload.MiB, "lender", "reader")
	_, cache := r.lend("lender", content, frontend.Options{})
	c := r.nbd("reader")
	expect := func(when string, want int) {
		before := r.stats().BlocksReadBorrowed
		r.expectOverNBD(c, content)
		assert.Equal(t, "blocks borrowed "+when, r.stats().BlocksReadBorrowed-before, int64(want))
	}
	expect("at first", len(content))
	cache.Page(3).Bytes[9]++
	expect("from a liar", len(content)-1)
	r.cli("volume", "set", "reader", "--private")
	expect("by a private volume", 0)
	r.cli("volume", "set", "reader", "--private=false")
	r.cli("volume", "set", "lender", "--private")
	expect("from a private volume", 0)
}

func TestNBDBlockStatus(t *testing.T) {
	const hole, dirty = 3, 1
	r := newRig(t)
	r.cli("volume", "create", "disk", "8G")
	c := r.nbd("disk")
	data := random(4 * blockSize)
	r.must(c.Put(2*blockSize, data))
	r.cli("volume", "snapshot", "disk", "old")
	r.must(c.Put(2*blockSize, data[:blockSize])) // as it was
	r.must(c.Put(3*blockSize+5, []byte("new")))
	assert.Must(c.Do(nbd.Request{Command: nbd.Trim, Offset: 4*blockSize - 1, Length: blockSize + 2}))

	listing := assert.Must(nbd.Dial(r.daemon.RunPath("nbd")))
	defer listing.Close()
	assert.Equal(t, "contexts", strings.Join(assert.Must(listing.Contexts(nbd.OptListContexts, "disk")), " "), allocation+" qemu:dirty-bitmap:old")
	c = r.nbd("disk", allocation, "qemu:dirty-bitmap:old", "qemu:dirty-bitmap:disk")
	for _, test := range []struct {
		request nbd.Request
		want    [][]uint32
	}{
		{nbd.Request{Offset: 10, Length: 1<<32 - 1}, [][]uint32{
			{2*blockSize - 10, hole, 2 * blockSize, 0, blockSize, hole, blockSize, 0, 1<<32 - 1 + 10 - 6*blockSize, hole},
			{3*blockSize - 10, 0, 2 * blockSize, dirty, 1<<32 - 1 + 10 - 5*blockSize, 0},
		}},
		{nbd.Request{Flags: nbd.One, Offset: 3*blockSize + 1, Length: 6000}, [][]uint32{{blockSize - 1, 0}, {6000, dirty}}},
	} {
		test.request.Command = nbd.BlockStatus
		got := assert.Must(c.Do(test.request)).Extents
		assert.Equal(t, "the extents", strings.NewReplacer("{", "", "}", "").Replace(fmt.Sprint(got)), fmt.Sprint(test.want))
	}
	r.cli("volume", "delete", "old")
	_, err := c.Do(nbd.Request{Command: nbd.BlockStatus, Length: 1})
	assert.Fails(t, err, syscall.EIO)
}

// At this limit the second write would wait for a minute.
func TestNBDWriteOfADeadConnectionNeverOvertakesALaterOne(t *testing.T) {
	r := newRig(t)
	r.cli("volume", "create", "disk", "16M")
	r.cli("volume", "set", "disk", "--bandwidth", "64K")
	old := r.nbd("disk")
	r.must(old.Put(1<<20, random(4<<20)))
	r.must(old.Send(nbd.Request{Command: nbd.Write, Data: []byte("old")}))
	r.eventually("the limit holds it back", func() bool { return r.stats().Volumes[0].Blocked[control.CauseBandwidth] == 1 })
	r.expectSaid(r.output("top", "--count", "1", "--interval", "10ms"), "Throttled  disk: 1 request (its bandwidth limit)")
	r.must(old.Close())
	c := r.nbd("disk")
	assert.Equal(t, "connections", r.stats().Volumes[0].NBDConnections, 1)
	r.cli("volume", "set", "disk", "--bandwidth", "0")
	assert.Equal(t, "the content", string(assert.Must(c.Get(0, 3))), "\x00\x00\x00")
}

func TestStalledNBDClientHoldsUpNobody(t *testing.T) {
	r := newRig(t, "--memory", "16M")
	content := r.twins(4*workload.MiB, "disk", "twin")
	for range 4 {
		r.must(r.nbd("disk").Send(slices.Repeat([]nbd.Request{{Command: nbd.Read, Length: 4 << 20}}, 100)...))
	}
	r.expectOverNBD(r.nbd("disk"), content)
	v := r.attach("twin", content, frontend.Options{})
	r.must(v.Verify())
	r.must(v.Fill(nil))
	r.checkPool()
}

func TestNBDReadWaitsForTheStoreAndIsSentAgainAfterARestart(t *testing.T) {
	first := newStoreRig(t)
	content := first.pushed(2 * workload.MiB).Blocks
	r := first.anotherHost()
	endOutage := r.pullAndCutOff()
	c, read := r.nbd("disk", allocation), nbd.Request{Command: nbd.Read, Cookie: 1, Length: blockSize}
	r.must(c.Send(read))
	r.awaitWaiting(1)
	r.expectSaid(r.output("volume", "info", "disk"), "WAITING", "1 request (not yet fetched from its store)")
	status := assert.Must(c.Do(nbd.Request{Command: nbd.BlockStatus, Length: 2 << 20}))
	assert.Equal(t, "what is not fetched is data", status.Extents[0][0], nbd.Extent{Length: 2 << 20})
	r.must(r.daemon.Restart(t.Context()))
	r.must(c.AwaitHangUp())

	c = r.nbd("disk")
	r.must(c.Send(read))
	r.awaitWaiting(1)
	endOutage()
	assert.True(t, "the read has its data", content[0].Matches(assert.Must(c.Receive(read)).Data))
	r.expectOverNBD(c, content)
}

func TestNBDNeverWritesAStaleCopy(t *testing.T) {
	a, b, v := twoHosts(t)
	a.quit(v)
	b.expectNoNBD("disk", "stale")
	c := a.nbd("disk", allocation)
	r := a.rig
	r.must(c.Put(0, []byte("x")))
	b.cli("volume", "take-over", "disk", "--force")
	r.eventually("the old owner is fenced", func() bool { return c.Put(0, []byte("y")) != nil })
	r.expectSaid(c.Put(0, []byte("y")).Error(), "another host")
	r.expectSaid(r.output("stats"), "FAILED", "disk: 2 requests (another host has taken it over)")
	b.must(b.nbd("disk").Put(0, []byte("z")))
}
