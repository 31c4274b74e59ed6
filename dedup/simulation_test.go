package dedup

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

var onlySeed = flag.Uint64("seed", 0, "run the power-loss simulation for this seed alone")

const crashesPerSeed = 25

func TestPowerLoss(t *testing.T) { simulate(t, 1, 500) }

// simulate crashes pools until it has seen this many power cuts.
func simulate(t *testing.T, firstSeed uint64, powerCuts int) {
	t.Helper()
	var total simulationCounts
	for seed := firstSeed; total.powerCuts < powerCuts && !t.Failed(); seed++ {
		if *onlySeed != 0 {
			runSimulation(t, *onlySeed, &total)
			return
		}
		runSimulation(t, seed, &total)
	}
	t.Logf("%+v", total)
	if total.kills == 0 || total.inRecovery == 0 || total.inCheckpoint == 0 || total.lostWrites == 0 {
		t.Error("the simulation missed a kind of crash")
	}
}

type simulationCounts struct{ powerCuts, kills, inRecovery, inCheckpoint, lostWrites int }

// simulation drives a pool on a fake disk and the model side by side.
type simulation struct {
	t       *testing.T
	random  *rand.Rand
	counts  *simulationCounts
	disk    *fakedisk.Disk
	journal int64
	pool    *Pool
	model   map[string]*modelVolume
	tags    uint32
	recent  []image // to write again as duplicates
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
	s := &simulation{t: t, random: rand.New(rand.NewPCG(seed, 0)), counts: counts, disk: fakedisk.New(seed), model: map[string]*modelVolume{}}
	s.journal = minJournalSize << s.random.IntN(3)
	powerCut := false
	for range crashesPerSeed {
		if s.random.IntN(4) == 0 {
			s.disk.CrashAfter(s.random.IntN(25))
		}
		if err := s.open(); err != nil {
			fails(t, err, fakedisk.ErrCrashed)
			counts.inRecovery++
		} else if !s.disk.Disarm() {
			_ = s.pool.release()
			counts.inRecovery++
		} else {
			s.verify(powerCut)
			powerCut = false
			s.disk.CrashAfter(s.random.IntN(20 << s.random.IntN(6)))
			s.work()
		}
		cut := s.random.IntN(5) > 0
		if s.disk.Restart(cut); cut {
			counts.powerCuts++
		} else {
			counts.kills++
		}
		powerCut = powerCut || cut
	}
	ok(t, s.open())
	s.verify(powerCut)
	ok(t, s.pool.Close())
}

// open uses limits that change from run to run and force frequent checkpoints.
func (s *simulation) open() (err error) {
	s.pool, err = openPool(s.disk, Options{Create: true, VerifyDuplicates: s.random.IntN(4) == 0}, limits{
		journalSize: s.journal, checkpointWork: 50 << s.random.IntN(8), syncBlocks: 8 << s.random.IntN(8),
		pages: 8 << s.random.IntN(5), chunks: 1 + s.random.IntN(2), indexBytes: 1 << 20, manual: true,
	})
	return err
}

func (s *simulation) names() []string { return slices.Sorted(maps.Keys(s.model)) }

// verify compares the recovered pool with the model, which then adopts it.
func (s *simulation) verify(powerCut bool) {
	contents := map[image]bool{}
	for _, name := range s.names() {
		m := s.model[name]
		v, err := s.pool.Volume(name)
		if errors.Is(err, ErrNotFound) && m.doubtful {
			delete(s.model, name)
			continue
		}
		ok(s.t, err)
		info := v.Info()
		if !slices.Contains(m.sizes, info.Size) || info.ReadOnly != m.readOnly {
			s.t.Fatalf("volume is %+v, want a size of %v and read-only %v", info, m.sizes, m.readOnly)
		}
		m.sizes, m.doubtful = []int64{info.Size}, false
		s.verifyBlocks(v, m, powerCut, contents)
	}
	equal(s.t, "volumes, hidden ones included", len(s.pool.volumes), len(s.model))
	audit(s.t, s.pool)
	equal(s.t, "physical blocks", s.pool.Stats().PhysicalBlocks, int64(len(contents)))
}

func (s *simulation) verifyBlocks(v *Volume, m *modelVolume, powerCut bool, contents map[image]bool) {
	// An interrupted shrink may leave blocks beyond the end, out of anyone's reach.
	if !m.readOnly {
		ok(s.t, v.clearFrom(m.size()))
	}
	beyondEnd := edit{first: m.size() / sectorSize, end: maxVolumeSize / sectorSize}
	var mapped int64
	block := make([]byte, BlockSize)
	for _, l := range m.touched() {
		clear(block)
		if _, err := v.ReadAt(block, int64(l)*BlockSize); !errors.Is(err, io.EOF) {
			ok(s.t, err)
		}
		b := m.blocks[l]
		got, whole := imageOf(block)
		b.inFlight = append(b.inFlight, beyondEnd.applyTo(l, b.current))
		if !whole || !b.allows(got, powerCut) {
			s.t.Fatalf("block %d of %s reads as %v (power cut: %v); the model has %+v", l, v.state.Name, got, powerCut, *b)
		}
		if !b.allows(got, false) {
			s.counts.lostWrites++
		}
		if *b = (modelBlock{current: got}); got != (image{}) {
			contents[got] = true
			mapped++
		}
	}
	equal(s.t, "mapped blocks", v.Info().MappedBlocks, mapped)
	ok(s.t, v.Flush())
}

// work runs random operations until the disk crashes.
func (s *simulation) work() {
	var err error
	for err == nil {
		switch n := s.random.IntN(100); {
		case len(s.model) == 0 || n < 10:
			err = s.changeVolumes()
		case n < 75:
			err = s.requests(s.pick(), 1+s.random.IntN(6))
		case n < 83:
			name := s.pick()
			if err = must(s.pool.Volume(name)).Flush(); err == nil {
				s.model[name].flush()
			}
		case n < 90:
			if err = s.meanwhile(func() error { return s.pool.checkpointIf(always) }); err != nil {
				s.counts.inCheckpoint++
			}
		case n < 99:
			if err = s.meanwhile(s.pool.settle); err == nil && n%2 == 0 {
				s.pool.returnSpace(true)
			}
		default:
			if err := s.pool.Close(); err != nil {
				fails(s.t, err, fakedisk.ErrCrashed)
				return
			}
			for _, m := range s.model {
				m.flush()
			}
			return
		}
	}
	fails(s.t, err, fakedisk.ErrCrashed)
	_ = s.pool.release()
}

func (s *simulation) pick() string { return s.names()[s.random.IntN(len(s.model))] }

// meanwhile runs background work, and writes whenever that lets go of the lock.
func (s *simulation) meanwhile(background func() error) error {
	var errWrite error
	p, writing := s.pool, false
	s.disk.SetHook(func(fakedisk.Call, string) error {
		if writing || s.random.IntN(2) == 0 || !p.mu.TryLock() {
			return nil
		}
		// The write must not wait for the work that it interrupts. One that
		// compares blocks can come to that, by marking one damaged after the crash.
		wouldWait := p.verifyDuplicates || p.checkpointOverdueLocked() || p.backlogLocked() > 4*p.limits.syncBlocks
		p.mu.Unlock()
		if name := s.pick(); !wouldWait && !s.model[name].readOnly {
			writing = true
			first := s.sector(s.model[name]) &^ (blockSectors - 1)
			errWrite = s.run(name, []simRequest{s.write(first, min(first+blockSectors, s.model[name].size()/sectorSize))})
			writing = errWrite != nil // after a crash, no more
		}
		return nil
	})
	defer s.disk.SetHook(nil)
	err := background()
	return errors.Join(err, errWrite)
}

// hotBlocks lie where the map's nodes meet, at every level.
var hotBlocks = []int64{20, int64(childSpan[1]), int64(childSpan[2]), int64(childSpan[3])}

func (s *simulation) sector(m *modelVolume) int64 {
	sector := (hotBlocks[s.random.IntN(len(hotBlocks))]-20)*blockSectors + s.random.Int64N(40*blockSectors)
	if s.random.IntN(2) == 0 {
		sector &^= blockSectors - 1
	}
	return sector % (m.size() / sectorSize)
}

func (s *simulation) size() int64 {
	return hotBlocks[s.random.IntN(len(hotBlocks))]*BlockSize + s.random.Int64N(20*blockSectors)*sectorSize
}

type simRequest struct {
	edit    // what it changes
	request Request
	data    []byte
}

func (s *simulation) write(first, end int64) simRequest {
	r := simRequest{edit: edit{first: first, end: end}, request: Request{Op: OpWrite, Offset: first * sectorSize}}
	for int64(len(r.tags)) < end-first {
		var im image
		switch n := s.random.IntN(10); {
		case n < 3 && len(s.recent) > 0:
			im = s.recent[s.random.IntN(len(s.recent))]
		case n < 9:
			for i := range im {
				s.tags++
				im[i] = s.tags
			}
			s.recent = append(s.recent[max(len(s.recent)-30, 0):], im)
		}
		r.tags = append(r.tags, im[:]...)
	}
	for _, tag := range r.tags[:end-first] {
		r.data = append(r.data, sectorBytes(tag)...)
	}
	return r
}

// requests runs up to n requests at once. They may share blocks but no sectors.
func (s *simulation) requests(name string, n int) error {
	m := s.model[name]
	var batch []simRequest
	var taken []edit
	for first := s.sector(m); n > 0 && !m.readOnly; n-- {
		length := 1 + s.random.Int64N([]int64{3, 8, 40, 200}[s.random.IntN(4)])
		kind := s.random.IntN(20)
		if kind == 0 {
			length <<= s.random.IntN(30)
		}
		end := min(first+length, m.size()/sectorSize)
		if first < end && !slices.ContainsFunc(taken, func(e edit) bool { return first < e.end && e.first < end }) {
			taken = append(taken, edit{first: first, end: end})
			r := simRequest{edit: edit{first: first, end: end}, request: Request{Op: OpWriteZeroes, Offset: first * sectorSize, Length: (end - first) * sectorSize}}
			if kind < 4 && s.random.IntN(2) == 0 {
				r.request.Op, r.first, r.end = OpDiscard, ceilDiv(first, blockSectors)*blockSectors, end&^(blockSectors-1)
			} else if kind >= 4 {
				r = s.write(first, end)
			}
			r.request.Durable = s.random.IntN(10) == 0
			batch = append(batch, r)
		}
		if first = end; s.random.IntN(2) == 0 {
			first = s.sector(m)
		}
	}
	return s.run(name, batch)
}

func (s *simulation) run(name string, batch []simRequest) error {
	m, q := s.model[name], must(must(s.pool.Volume(name)).NewQueue(nil))
	running := make([]*pending, len(batch))
	for i, r := range batch {
		m.begin(r.edit)
		running[i] = submit(q, r.request, r.data)
	}
	ok(s.t, q.Close())

	var err error
	for _, r := range batch {
		m.each(r.edit, func(_ lbn, b *modelBlock) { b.earlier = append(b.earlier, b.inFlight...) })
	}
	for i, r := range batch {
		if err = errors.Join(err, running[i].err); running[i].err == nil {
			m.complete(r.edit)
		}
	}
	for i, r := range batch {
		if running[i].err != nil {
			continue
		}
		// Whatever else happens, no version without a completed write may return
		// after a kill, and none without a durable one after a power cut.
		m.each(r.edit, func(l lbn, b *modelBlock) {
			lacks := func(im image) bool { return r.applyTo(l, im) != im }
			if b.inFlight = slices.DeleteFunc(b.inFlight, lacks); r.request.Durable {
				b.earlier = slices.DeleteFunc(b.earlier, lacks)
			}
		})
	}
	if err == nil {
		m.rest()
	}
	return err
}

func (s *simulation) changeVolumes() error {
	name := fmt.Sprintf("v%d", s.random.Uint32())
	var err error
	switch n := s.random.IntN(10); {
	case len(s.model) > 3 || len(s.model) > 0 && n == 0:
		name = s.pick()
		s.model[name].doubtful = true
		if err = s.pool.DeleteVolume(name); err == nil {
			delete(s.model, name)
		}
		return err
	case len(s.model) == 0 || n == 1:
		s.model[name] = &modelVolume{sizes: []int64{s.size()}, blocks: map[lbn]*modelBlock{}, doubtful: true}
		_, err = s.pool.CreateVolume(name, s.model[name].size())
	case n == 2:
		err = s.importVolume(name)
	case n < 5:
		return s.resize(s.pick(), s.size())
	default:
		source, snapshot := s.pick(), n == 9
		s.model[name] = s.model[source].clone(snapshot)
		if snapshot {
			_, err = s.pool.Snapshot(source, name)
		} else {
			_, err = s.pool.Clone(source, name)
		}
	}
	s.model[name].doubtful = err != nil
	return err
}

// importVolume must leave either the whole volume or none.
func (s *simulation) importVolume(name string) error {
	r := s.write(0, 10*blockSectors)
	m := &modelVolume{sizes: []int64{s.size()}, blocks: map[lbn]*modelBlock{}, doubtful: true}
	m.complete(r.edit)
	m.flush()
	s.model[name] = m
	v, err := s.pool.StageVolume(name, m.size())
	if err != nil {
		return err
	}
	if _, err := v.WriteAt(r.data, 0); err != nil {
		return err
	}
	return v.Publish()
}

func (s *simulation) resize(name string, size int64) error {
	m, v := s.model[name], must(s.pool.Volume(name))
	if m.readOnly {
		return nil
	}
	// Flushing first leaves one content for the part that is cut off.
	if err := v.Flush(); err != nil {
		return err
	}
	m.flush()
	m.sizes = append(m.sizes, size)
	if err := v.Resize(size); err != nil {
		return err
	}
	m.sizes = []int64{size}
	m.complete(edit{first: size / sectorSize, end: maxVolumeSize / sectorSize})
	m.flush()
	return nil
}
