package dedup

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	stdmaps "maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/quota"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

var (
	onlySeed = flag.Uint64("seed", 0, "run the power-loss simulation for this seed alone")
	cuts     = flag.Int("cuts", 500, "the power cuts of that simulation")
)

const crashesPerSeed = 25

func TestPowerLoss(t *testing.T) { simulate(t, 1, *cuts) }

// simulate crashes pools until it has seen this many power cuts.
func simulate(t *testing.T, firstSeed uint64, powerCuts int) {
	t.Helper()
	var total simulationCounts
	for seed := firstSeed; total.powerCuts < powerCuts && !t.Failed(); seed++ {
		// The clock stands still in there, so that a seed repeats exactly.
		synctest.Test(t, func(t *testing.T) { runSimulation(t, cmp.Or(*onlySeed, seed), &total) })
		if *onlySeed != 0 {
			return
		}
	}
	t.Logf("%+v", total)
	for _, field := range reflect.VisibleFields(reflect.TypeOf(total)) {
		if reflect.ValueOf(total).FieldByIndex(field.Index).IsZero() {
			t.Errorf("the simulation had no %s", field.Name)
		}
	}
}

type simulationCounts struct {
	powerCuts, kills, inRecovery, inCheckpoint, lostWrites    int
	refusedWrites, borrows, waitedBeside                      int
	movedBlocks, inCompaction                                 int
	rollbacks, cutChanges, scrubRepairs, moves, inMove        int
	droppedWrites, damagedReads                               int
	pushes, unchanged, pulls, replacements, lazyRecoveries    int
	fills, inFill, unpins, tasks, compactedUnasked, hintSaves int
	badPages, mendedPages, blocksGivenUp, lostCatalogs        int
	journalCounts
}

// simulation drives a pool on a fake disk and the model side by side.
type simulation struct {
	t       *testing.T
	random  *rand.Rand
	counts  *simulationCounts
	disk    *fakedisk.Disk
	jobs    *manual
	failure error // see noteFailure
	journal int64
	ring    journalState
	pool    *Pool
	model   map[string]*modelVolume
	tags    uint32
	recent  []image // to write again as duplicates
	cache   map[Fingerprint][]byte
	queues  []*Queue // of the batches under way
	beside  func()   // runs within disk calls

	undecided *fork
	remotes   *simRemotes
	simDamage

	ballast int64 // blocks of a volume outside the model, which nearly fills the device
	twins   int64 // blocks whose content is stored twice, as a power cut may leave them
	// While the disk drops writes, any request may fail, and none may be wrong.
	dropping     bool
	droppingData bool
	// guessed: the disk has dropped both data and fingerprints, and the repair has
	// said that it takes the one from the other. Nothing can then tell the content.
	guessed bool
}

func runSimulation(t *testing.T, seed uint64, counts *simulationCounts) {
	t.Helper()
	defer func() {
		if cause := recover(); cause != nil || t.Failed() {
			t.Errorf("repeat with: go test ./dedup -run 'TestPowerLoss$' -seed %d", seed)
			if cause != nil {
				panic(cause)
			}
		}
	}()
	s := &simulation{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), counts: counts, disk: fakedisk.New(seed),
		model: map[string]*modelVolume{}, cache: map[Fingerprint][]byte{},
	}
	s.journal, s.jobs = journal.MinSize<<s.random.IntN(3), &manual{random: s.random}
	s.remotes = &simRemotes{simulation: s, versions: map[string]*modelVolume{}, pinned: map[string]bool{}}
	s.disk.SetHook(s.duringCall)
	// Whoever sleeps may be waiting for free blocks that these hold, and their own threads would go on.
	s.jobs.sleeping = func() {
		beside := s.beside
		s.beside = nil // or a queue's call to the disk would poll that queue
		for _, q := range s.queues {
			q.Poll()
		}
		s.beside = beside
	}
	switch s.random.IntN(4) {
	case 0:
		s.fillDevice()
	case 1: // its upgrade is among the tasks
		makeFormer(t, s.disk, s.journal, blocks.FirstID+core.BlockID(s.random.IntN(3000)))
	}
	powerCut := false
	for range crashesPerSeed {
		if s.random.IntN(4) == 0 {
			s.disk.CrashAfter(s.random.IntN(60))
		}
		if err := s.open(false); err != nil {
			if !errors.Is(err, ErrRecoveryBlocked) || s.disk.Disarm() { // that error hides its cause
				s.expected(err)
			}
			counts.inRecovery++
		} else if s.disk.SetRoom(1 << 40); s.runJobs() && !s.disk.Disarm() {
			s.abandon()
			counts.inRecovery++
		} else {
			s.verify(powerCut)
			powerCut = false
			s.damageOnce()
			s.work()
		}
		powerCut = s.crash() || powerCut
		s.loseCatalog()
		s.damageOnce()
		powerCut = s.damageJournal() || powerCut
	}
	s.disk.SetRoom(1 << 40)
	assert.OK(t, s.open(false))
	s.runJobs()
	s.verify(powerCut)
	s.end()
}

// duringCall also shows that no call to the disk is made under the ledger's lock.
func (s *simulation) duringCall(call fakedisk.Call, name string) error {
	if s.countJournalCall(call, name); s.pool == nil || s.pool.meta().Pager.Alone {
		return nil
	}
	if s.pool.ledger.InTransaction() {
		panic(fmt.Sprintf("call %d to %s under the ledger's lock", call, name))
	}
	if s.beside != nil && s.random.IntN(2) == 0 {
		s.runBeside()
	}
	return nil
}

func (s *simulation) runBeside() {
	beside := s.beside
	s.beside = nil
	beside()
	s.beside = beside
}

func (s *simulation) runJobs() bool {
	for s.jobs.Step() {
		continue
	}
	return true
}

func (s *simulation) abandon() {
	s.ring.last = s.pool.meta().Journal.Marks
	s.pool.abandon()
	s.pool = nil
}

func (s *simulation) crash() (powerCut bool) {
	if powerCut = s.random.IntN(5) > 0; powerCut {
		s.counts.powerCuts++
	} else {
		s.counts.kills++
	}
	s.disk.Restart(powerCut)
	return powerCut
}

// limits change from run to run, and force frequent checkpoints and misses.
func (s *simulation) limits() limits {
	return limits{
		Limits: ledger.Limits{
			Pages: 8 << s.random.IntN(5), CheckpointWork: 50 << s.random.IntN(8), SyncBlocks: 8 << s.random.IntN(8),
			RecentVolumeBytes: s.random.Int64N(3) * 300, IntentBytes: []int64{0, 6, 24, 64}[s.random.IntN(4)] * BlockSize,
			SlowSync: time.Duration(s.random.IntN(2)) * time.Hour, IndexBytes: 4 << 20, EagerIndexPages: s.random.Uint64N(8),
		},
		queues: ioqueue.Limits{
			Chunks: 1 + s.random.IntN(2), TaskBlocks: s.random.IntN(8), Workers: 2, SpareCore: func() bool { return s.random.IntN(2) == 0 },
		},
		journalSize: s.journal, fetches: 64, executor: s.jobs,
	}
}

func (s *simulation) open(adopt bool) (err error) {
	s.pool, err = openPool(s.disk, Options{
		Create: true, Adopt: adopt, Remotes: s.remotes, Advice: s.noteFailure, VerifyDuplicates: s.random.IntN(4) == 0,
		Compress: s.random.IntN(4) > 0, HostCache: []int64{0, 40 * BlockSize, AutoHostCache}[s.random.IntN(3)],
	}, s.limits())
	if err == nil {
		s.noteOpened()
		s.pool.store.SetKind(blockstore.DiskKind(s.random.Uint32N(3)))
	}
	return err
}

func (s *simulation) fillDevice() {
	data := assert.Must(s.disk.Open("data", true))
	assert.OK(s.t, errors.Join(data.Allocate(0, files.MinCapacity), data.Sync(), s.open(false)))
	s.ballast = 600 + s.random.Int64N(130)
	write(s.t, assert.Must(s.pool.CreateVolume("ballast", 1<<30)), 0, distinct(0, int(s.ballast)))
	assert.OK(s.t, s.pool.Close())
	s.pool = nil
}

// verifyUnlessRefused comes before a repair, and leaves the pool closed.
func (s *simulation) verifyUnlessRefused(powerCut bool) {
	if err := s.open(true); err == nil {
		s.runJobs()
		s.verify(powerCut)
		s.disk.Restart(false)
		s.abandon()
	} else {
		assert.Fails(s.t, err, ErrDamaged)
	}
}

func (s *simulation) names() []string { return slices.Sorted(stdmaps.Keys(s.model)) }

// verify compares the recovered pool with the model, which then adopts it.
func (s *simulation) verify(powerCut bool) {
	s.decide()
	contents := map[image]bool{}
	for _, name := range s.names() {
		m := s.model[name]
		v, err := s.pool.Volume(name)
		if errors.Is(err, ErrNotFound) && m.doubtful {
			delete(s.model, name)
			continue
		}
		assert.OK(s.t, err)
		info := v.Info()
		if !slices.Contains(m.sizes, info.Size) || info.ReadOnly != m.readOnly {
			s.t.Fatalf("volume is %+v, want a size of %v and read-only %v", info, m.sizes, m.readOnly)
		}
		m.sizes, m.doubtful = []int64{info.Size}, false
		s.verifyBlocks(v, m, powerCut, contents)
	}
	if s.dropping {
		return
	}
	kept := s.verifyKept(contents)
	assert.Equal(s.t, "volumes, hidden ones included", s.pool.entries()-kept, len(s.model)+int(min(s.ballast, 1)))
	audit(s.t, s.pool)
	assert.Equal(s.t, "blocks that the index lacks", s.pool.unindexed(), 0)
	twins := s.pool.Stats().PhysicalBlocks - s.ballast - int64(len(contents))
	if twins < 0 || twins > s.twins && !powerCut {
		s.t.Fatalf("%d contents are stored twice, and %d were before", twins, s.twins)
	}
	s.twins = twins
}

// readBlock also returns what a shrink has left of it beyond the volume's end.
func (s *simulation) readBlock(v *Volume, l core.LBN) (image, error) {
	block := make([]byte, BlockSize)
	if err := s.pool.engine.Do(v.inner, ioqueue.Call{Op: OpRead, Offset: l.Offset(), Length: BlockSize, PastEnd: true, Data: block}); err != nil {
		return image{}, err
	}
	im, whole := imageOf(block)
	assert.True(s.t, "the block is whole", whole || s.guessed)
	return im, nil
}

func (s *simulation) verifyBlocks(v *Volume, m *modelVolume, powerCut bool, contents map[image]bool) {
	var mapped int64
	for _, l := range m.touched() {
		got, err := s.readBlock(v, l)
		if s.dropping && errors.Is(err, ErrDamaged) {
			s.counts.damagedReads++
			continue
		}
		assert.OK(s.t, err)
		if !m.allows(l, got, powerCut) && !s.guessed {
			s.t.Fatalf("block %d of %s reads as %v (power cut: %v); the model has %+v", l, v.state().Name, got, powerCut, *m.blocks[l])
		}
		if !m.allows(l, got, false) {
			s.counts.lostWrites++
		}
		if *m.blocks[l] = (modelBlock{current: m.clip(l, got)}); got != (image{}) && s.hasOwn(v, l) {
			contents[got] = true
			mapped++
		}
	}
	if !s.dropping {
		assert.Equal(s.t, "mapped blocks", v.Info().MappedBlocks, mapped)
		assert.OK(s.t, v.Flush())
	}
}

// dropWrites ends a seed with a disk that acknowledges some writes and forgets
// them. Blocks may then fail to read, before and after a repair, but none may
// have other content, unless the repair warns of it.
func (s *simulation) dropWrites() {
	s.dropping, s.droppingData = true, s.random.IntN(3) == 0
	data := s.pool.Stats().DataPath
	share, droppedData := []float64{0.02, 0.1, 0.5}[s.random.IntN(3)], false
	s.disk.SetDrop(func(name string) bool {
		drop := (slices.Contains(pager.Names[:], name) || name == data && s.droppingData) && s.random.Float64() < share
		if drop {
			s.counts.droppedWrites++
			droppedData = droppedData || name == data
		}
		return drop
	})
	s.work()
	s.disk.SetDrop(nil)
	s.disk.SetRoom(1 << 40)
	powerCut := s.crash() || s.droppingData

	// A write of the label may be among those dropped.
	s.verifyUnlessRefused(powerCut)
	report, err := checkPool(s.t.Context(), s.disk, CheckOptions{Repair: true}, s.limits())
	if err = errors.Join(err, s.open(false)); err != nil || len(report.Problems) > 0 {
		s.t.Fatalf("the repair left %q: %v", report.Problems, err)
	}
	s.guessed = droppedData && slices.ContainsFunc(report.Repaired, func(line string) bool { return strings.HasSuffix(line, "unverified") })
	s.verifyAfterRepair(report, powerCut)
	audit(s.t, s.pool)
	assert.OK(s.t, s.pool.Close())
}

// work runs random operations until the disk crashes, or the pool is closed.
func (s *simulation) work() {
	s.disk.CrashAfter(s.random.IntN(30 << s.random.IntN(6)))
	if s.random.IntN(6) == 0 {
		*s.pool.quota = *quota.New(s.pool.ledger, (s.ballast+20+s.random.Int64N(150))*BlockSize, s.pool.log)
	}
	var err error
	for err == nil {
		switch n := s.random.IntN(100); {
		case len(s.model) == 0 || n < 10:
			err = s.changeVolumes()
		case n < 15:
			err = s.useRemotes()
		case n < 60:
			err = s.requests(s.pick())
		case n < 68:
			name := s.pick()
			if err = assert.Must(s.pool.Volume(name)).Flush(); err == nil && !s.droppingData {
				s.model[name].flush()
			}
		case n < 97:
			err = s.meanwhile(s.pick(), s.background)
		case n < 99:
			s.disk.SetRoom([]int64{0, space.HostReserve + space.ExtentBytes, 1 << 40}[s.random.IntN(3)])
		default:
			err := s.pool.Close()
			if s.pool = nil; s.expected(err) && err == nil && !s.droppingData {
				for _, m := range s.model {
					m.flush()
				}
			}
			return
		}
	}
	s.expected(err)
	s.disk.Restart(false)
	s.abandon()
}

// expected fails the test for an error that the disk has not caused.
func (s *simulation) expected(err error) bool {
	// The host has filled up since a block was logged, and its place is a hole. Syncs and starts then wait for room.
	if errors.Is(err, core.ErrDataWrite) && errors.Is(err, ErrNoSpace) && !errors.Is(err, ErrReadOnly) {
		s.disk.SetRoom(1 << 40)
		return true
	}
	if err != nil && (!s.dropping || !errors.Is(err, ErrDamaged)) {
		assert.Fails(s.t, err, fakedisk.ErrCrashed)
	}
	return true
}

// background is what the pool's own goroutines do, or another volume's guest.
func (s *simulation) background(busy string) error {
	p := s.pool
	switch n := s.random.IntN(10); {
	case s.random.IntN(40) == 0:
		return s.scrub()
	case s.random.IntN(40) == 0 && !s.dropping:
		return s.moveData()
	case n < 3:
		err := p.ledger.Checkpoint()
		if err != nil {
			s.counts.inCheckpoint++
		}
		return err
	case n < 5:
		return p.ledger.Settle()
	case n == 5:
		report, err := p.Compact(s.t.Context(), []string{"", s.pick()}[s.random.IntN(2)], nil)
		if s.counts.movedBlocks += int(report.Blocks); errors.Is(err, fakedisk.ErrCrashed) {
			s.counts.inCompaction++
		}
		if s.refused(err) {
			return nil
		}
		return err
	case n < 8:
		err := s.runTasks()
		p.ledger.GiveBack(true, func() bool { return true })
		return err
	default:
		if other := s.pick(); other != busy {
			return s.requests(other)
		}
	}
	return nil
}

func (s *simulation) pick() string { return s.names()[s.random.IntN(len(s.model))] }

// refused reports whether err is only for want of space.
func (s *simulation) refused(err error) bool {
	refused := errors.Is(err, ErrNoSpace) && !errors.Is(err, ErrReadOnly)
	if refused {
		s.counts.refusedWrites++
	}
	return refused
}
