package cache

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

func TestModes(t *testing.T) {
	for name, want := range map[string][2]bool{"auto": {true, true}, "hints": {false, true}, "inferred": {true, false}, "off": {}} {
		mode, err := ParseMode(name)
		assert.OK(t, err)
		c := New(mode, fingerprint)
		lender, reader := newVM(t, c), newVM(t, c)
		lender.read(1, 1)
		assert.Equal(t, mode.String()+" lends a served page", reader.borrows(1), want[0])
		_, err = c.Claim(1, block(1))
		assert.Equal(t, mode.String()+" takes an agent", !errors.Is(err, ErrHintsUnused), want[1])
	}
}

func TestChangedPageIsRejectedOnceAndTheNextLenderServes(t *testing.T) {
	c := New(Auto, fingerprint)
	a, b, reader := newVM(t, c), newVM(t, c), newVM(t, c)
	a.read(1, 1)
	b.read(1, 1)
	b.store(1, 2)
	for range 2 {
		assert.Equal(t, "borrowed", reader.borrows(1), true)
	}
	assert.Equal(t, "rejected", reader.Stats().Rejected, 1)
	assert.OK(t, a.ram.Truncate(0))
	assert.Equal(t, "borrowed from truncated RAM", reader.borrows(1), false)
	assert.Equal(t, "tracked pages", c.Stats().TrackedPages, 0)
}

func TestOneGuestCannotPushOutTheOtherLenders(t *testing.T) {
	c := New(Auto, fingerprint)
	honest, greedy, reader := newVM(t, c), newVM(t, c), newVM(t, c)
	honest.read(0, 1)
	for f := range Frame(100) {
		greedy.read(f, 1)
	}
	assert.Equal(t, "lendable pages", c.Stats().LendablePages, maxLenders)
	greedy.SetMemory(nil)
	assert.Equal(t, "borrowed", reader.borrows(1), true)
}

func TestTwoVolumesOfOneVMAreOneGuest(t *testing.T) {
	c := New(Auto, fingerprint)
	first := newVM(t, c)
	second := first.attach(c)
	first.read(1, 1)
	assert.Equal(t, "guests", c.Stats().Guests, 1)
	first.SetMemory(nil)
	assert.Equal(t, "borrowed through the other mapping", second.borrows(1), true)
	second.SetMemory(nil)
	assert.Equal(t, "stats", c.Stats(), Stats{})
}

func TestPrivateVolume(t *testing.T) {
	c := New(Auto, fingerprint)
	shared, other := newVM(t, c), newVM(t, c)
	secret, agent := shared.attach(c), shared.startAgent()
	secret.read(1, 1)
	secret.SetPrivate(true)
	secret.read(2, 2)
	shared.read(3, 3)
	other.read(4, 4)
	shared.store(5, 5)
	agent.Resident(page(5))
	for n, want := range map[int][3]bool{
		1: {true, true, false}, // read before the setting
		2: {true, true, false},
		3: {true, true, true},
		4: {false, true, true},
		5: {true, true, false}, // of unknown origin
	} {
		assert.Equal(t, "borrowed by the private volume, its neighbour and another guest",
			[3]bool{secret.borrows(n), shared.borrows(n), other.borrows(n)}, want)
	}
}

func TestHintAndIOInEitherOrder(t *testing.T) {
	c := New(Hints, fingerprint)
	v := newVM(t, c)
	agent := v.startAgent()
	agent.Added(page(1))
	v.read(1, 1)
	v.read(2, 2)
	agent.Added(page(2))
	assert.Equal(t, "borrowed", v.borrows(1) && v.borrows(2), true)
	agent.Removed(page(1))
	assert.Equal(t, "borrowed after eviction", v.borrows(1), false)
	agent.Close()
	assert.Equal(t, "borrowed with the agent gone", v.borrows(2), false)
	assert.Equal(t, "rejected", c.Stats().Rejected, 0)
}

func TestPagesFromAnotherDiskAreFoundEvenIfItIsSlow(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := newVM(t, New(Hints, fingerprint))
		agent := v.startAgent()
		agent.Added(page(9))
		v.read(3, 99) // long ago, and then the frame was reused
		time.Sleep(time.Minute)
		agent.Added(Extent{Frame: 1, Pages: 3})
		v.store(1, 1)
		v.store(3, 3)
		time.Sleep(3 * settleTick)
		assert.Equal(t, "fast pages borrowed", v.borrows(1) && v.borrows(3), true)
		v.store(2, 2)
		time.Sleep(3 * lastLookTicks * settleTick)
		assert.Equal(t, "slow page borrowed", v.borrows(2), true)
		agent.guest.mu.Lock()
		defer agent.guest.mu.Unlock()
		assert.Equal(t, "the timer has stopped", agent.timer == nil, true)
	})
}

func TestScanFollowsMovedPages(t *testing.T) {
	c := New(Hints, fingerprint)
	v := newVM(t, c)
	agent := v.startAgent()
	v.store(1, 1)
	agent.Resident(page(1))
	v.store(700, 1)
	v.store(1, 2)
	agent.BeginScan()
	agent.Resident(page(700))
	agent.EndScan()
	assert.Equal(t, "borrowed", v.borrows(1), true)
	assert.Equal(t, "tracked pages", c.Stats().TrackedPages, 1)
}

func TestAgentBelongsToTheGuestThatShowsItsProof(t *testing.T) {
	c := New(Hints, fingerprint)
	a, b := newVM(t, c), newVM(t, c)
	a.store(1, 1)
	b.store(1, 1)
	a.store(3, 3)
	for _, frame := range []Frame{1, 2, 3, testFrames, 1 << 52, 1<<52 + 1} {
		if _, err := c.Claim(frame, block(1)); !errors.Is(err, ErrNoGuest) {
			t.Fatalf("claim at frame %d: %v", frame, err)
		}
	}
	old, agent := a.startAgent(), a.startAgent()
	<-old.Done()
	old.Resident(page(1))
	agent.Resident(Extent{Frame: testFrames, Pages: 1 << 31})
	agent.Added(Extent{Frame: 1<<64 - 1, Pages: 2})
	assert.Equal(t, "tracked pages", c.Stats().TrackedPages, 0)
	assert.Equal(t, "agents", [2]bool{a.Stats().Agent, b.Stats().Agent}, [2]bool{true, false})
	a.SetMemory(nil)
	<-agent.Done()
}

func TestFilesThatSavedMostReads(t *testing.T) {
	c := New(Hints, fingerprint)
	v := newVM(t, c)
	agent := v.startAgent()
	for n := range 2 * maxFiles {
		v.store(Frame(n), n)
		agent.Resident(Extent{File: FileID{254 << 20, uint64(n) + 1<<40}, Frame: Frame(n), Pages: 1})
	}
	for n := range 2 * maxFiles {
		v.borrows(n)
		v.borrows(7)
	}
	best := FileID{254 << 20, 7 + 1<<40}
	assert.Equal(t, "first to be named", agent.Unnamed(1)[0], best)
	agent.Name(best, "/bin/sh")
	files := c.Files(1 << 20)
	assert.Equal(t, "the list is bounded", len(files) <= maxFiles, true)
	assert.Equal(t, "path", files[0].Path, "/bin/sh")
	assert.Equal(t, "reads saved", files[0].ReadsSaved, 2*maxFiles+1)
}

func TestTableTakesAtMost32BytesPerPage(t *testing.T) {
	c := New(Auto, fingerprint)
	v := newVM(t, c)
	agent := v.startAgent()
	random := rand.New(rand.NewPCG(1, 1))
	const frames = 200_000
	for f := range Frame(frames) {
		v.Served(f.address(), [16]byte(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, random.Uint64()), 1)))
		agent.Added(page(f))
	}
	s := c.Stats()
	t.Logf("%.1f bytes per page", float64(s.TableBytes)/frames)
	assert.Equal(t, "pages", s.TrackedPages, frames)
	assert.Equal(t, "they are on offer too", s.LendablePages > frames*9/10, true)
	assert.Equal(t, "within 32 bytes", s.TableBytes <= 32*frames, true)
}

func TestTableAgainstAModel(t *testing.T) {
	c := New(Auto, fingerprint)
	v := newVM(t, c)
	agent := v.startAgent()
	random := rand.New(rand.NewPCG(2, 2))
	// A block can be in two frames only, so no lender is ever displaced.
	const frames = 600
	held := map[Frame]int{}
	for range 20_000 {
		f := Frame(random.IntN(frames))
		n := int(f/2)*3 + random.IntN(3)
		switch random.IntN(3) {
		case 0:
			v.read(f, n)
			held[f] = n + 1
		case 1:
			agent.Removed(page(f))
			delete(held, f)
		default:
			assert.Equal(t, "borrowed", v.borrows(n), held[f] == n+1 || held[f^1] == n+1)
		}
	}
	assert.Equal(t, "tracked pages", c.Stats().TrackedPages, int64(len(held)))
	assert.Equal(t, "rejected", c.Stats().Rejected, 0)
}

func TestLendersComeAndGoDuringBorrows(t *testing.T) {
	c := New(Auto, fingerprint)
	steady, reader := newVM(t, c), newVM(t, c)
	for n := range 100 {
		steady.read(Frame(n), n)
	}
	var churn sync.WaitGroup
	done := make(chan struct{})
	churn.Go(func() {
		defer close(done)
		for range 100 {
			v := newVM(t, c)
			agent := v.startAgent()
			for n := range 100 {
				v.read(Frame(n), n)
				agent.Added(page(Frame(n)))
				v.store(Frame(n), n+n%2)
			}
			v.SetMemory(nil)
		}
	})
	defer churn.Wait()
	for n := 0; ; n++ {
		select {
		case <-done:
			return
		default:
			assert.Equal(t, "borrowed", reader.borrows(n%100), true)
		}
	}
}

func TestAgentLearnsOfItsOwnGuestsBorrowsOnly(t *testing.T) {
	c := New(Auto, fingerprint)
	v, other := newVM(t, c), newVM(t, c)
	agent := v.startAgent()
	v.read(1, 1)
	assert.Equal(t, "borrowed by another", other.borrows(1), true)
	assert.Equal(t, "helping", agent.Helping(), false)
	assert.Equal(t, "borrowed by itself", v.borrows(1), true)
	assert.Equal(t, "helping, then asked again", [2]bool{agent.Helping(), agent.Helping()}, [2]bool{true, false})
}

func TestPageServedDuringARestIsNoLongerCreditedToItsOldFile(t *testing.T) {
	c := New(Auto, fingerprint)
	v, other := newVM(t, c), newVM(t, c)
	agent := v.startAgent()
	agent.Added(page(1))
	v.read(2, 3)
	assert.Equal(t, "borrowed without a hint", v.borrows(3), true)
	agent.SetPaused(true)
	v.read(1, 1)
	assert.Equal(t, "borrowed", other.borrows(1) && v.borrows(1), true)
	assert.Equal(t, "files", len(c.Files(1)), 0)
	v.store(1, 2)
	assert.Equal(t, "borrowed once it has changed", v.borrows(1), false)
	assert.Equal(t, "what its agent may know", agent.Activity(), Activity{Served: 2, SelfLoans: 1})
}

func TestShardKeepsItsOffersThroughGrowingAndShrinking(t *testing.T) {
	c := New(Auto, fingerprint)
	v := newVM(t, c)
	g, random := v.guest.Load(), rand.New(rand.NewPCG(3, 3))
	held := map[Frame]key{}
	for _, percentHeld := range []int{90, 5, 60, 0} {
		for range 30_000 {
			f, fp := Frame(random.IntN(4000)), [16]byte{}
			delete(held, f)
			if random.IntN(100) < percentHeld {
				// All keys are of one shard, and some have their homes at its end.
				held[f] = key(random.Uint32()|[]uint32{0, 0, 0, 0xfe000000}[f%4])&^(1<<20-1) | key(f)<<8
				binary.LittleEndian.PutUint64(fp[:], uint64(held[f])|1<<32)
			}
			v.Served(f.address(), fp)
		}
		assert.Equal(t, "offers", c.Stats().LendablePages, int64(len(held)))
		for f, k := range held {
			assert.Equal(t, "lender", c.table.lender(k, g, false, nil).frame, f)
		}
		assert.True(t, "the shard fits its offers", len(c.table.shards[0].slots) <= 4*len(held)+3*slotsPerPage)
	}
}
