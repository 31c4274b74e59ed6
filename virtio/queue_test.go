package virtio

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
)

// The layout of a test's guest. Its two regions meet at guestSize/2.
const (
	ringSize    = 8
	tableAt     = 0x000
	availableAt = 0x102 // the least alignment that the specification allows
	usedAt      = 0x200
	guestSize   = 0x2000
)

type descriptor struct {
	Address     uint64
	Length      uint32
	Flags, Next uint16
}

// driver is the guest's side of one small ring.
type driver struct {
	tb     testing.TB
	memory *Memory
	config QueueConfig
	offers uint16
}

func newDriver(tb testing.TB, features Features, first uint16) *driver {
	const half = guestSize / 2
	f := memfile.New(tb, guestSize)
	d := &driver{
		tb: tb, memory: newMemory(tb, Region{0, half, f, half}, Region{half, half, f, 0}), offers: first,
		config: QueueConfig{Size: ringSize, Descriptors: tableAt, Available: availableAt, Used: usedAt, Features: features, Next: first},
	}
	put(d, availableAt+ringIndex, first)
	put(d, usedAt+ringIndex, first)
	return d
}

func put[T any](d *driver, at GPA, v T) {
	p, err := binary.Append(nil, binary.LittleEndian, v)
	assert.OK(d.tb, err)
	assert.OK(d.tb, d.memory.Write(p, at))
}

func (d *driver) get(at GPA) uint16 {
	var p [2]byte
	assert.OK(d.tb, d.memory.Read(p[:], at))
	return binary.LittleEndian.Uint16(p[:])
}

func (d *driver) withInflight() *driver {
	area, err := MapInflight(memfile.New(d.tb, 4096), 0, 2, 2*ringSize)
	assert.OK(d.tb, err)
	d.tb.Cleanup(area.Close)
	d.config.Inflight, d.config.Index = area, 1
	return d
}

func (d *driver) start() *Queue {
	q, err := NewQueue(d.memory, d.config)
	assert.OK(d.tb, err)
	return q
}

func (d *driver) offer(heads ...uint16) {
	for _, head := range heads {
		put(d, availableAt+ringEntries+GPA(d.offers%ringSize)*availableEntrySize, head)
		d.offers++
	}
	put(d, availableAt+ringIndex, d.offers)
}

func (d *driver) usedHead(index uint16) uint16 {
	return d.get(usedAt + ringEntries + GPA(index%ringSize)*usedEntrySize)
}

// complete passes a batch through q, and reports whether an interrupt is due.
func (d *driver) complete(q *Queue, chains int) bool {
	for head := range uint16(chains) {
		d.offer(head)
		var c Chain
		if !q.Pop(&c) {
			d.tb.Fatal("no chain to pop")
		}
		q.Push(&c, 0)
	}
	interrupt, err := q.Publish()
	assert.OK(d.tb, err)
	return interrupt
}

func TestStreamsIgnoreFraming(t *testing.T) {
	const straddling = guestSize/2 - 24
	d := newDriver(t, FeatureIndirect, 0)
	put(d, tableAt, []descriptor{
		{0x400, 2, descriptorNext, 2},
		{straddling, 4 * descriptorSize, descriptorIndirect | descriptorWrite, 0},
		{0x999, 0, descriptorNext, 1},
	})
	put(d, straddling, []descriptor{
		{0x500, 3, descriptorNext, 3},
		{0x700, 4, descriptorWrite, 0},
		{0x602, 2, descriptorWrite | descriptorNext, 1},
		{0x600, 2, descriptorWrite | descriptorNext, 2},
	})
	put(d, 0x400, []byte("ab"))
	put(d, 0x500, []byte("cde"))
	d.offer(0)

	var c Chain
	if !d.start().Pop(&c) || c.Readable.Len() != 5 || c.Writable.Len() != 8 {
		t.Fatalf("the chain has %d readable and %d writable bytes", c.Readable.Len(), c.Writable.Len())
	}
	for _, off := range []int64{3, 0, 1} {
		got := make([]byte, 2)
		assert.OK(t, c.Readable.CopyIn(got, off))
		if want := "abcde"[off : off+2]; string(got) != want {
			t.Errorf("read %q at %d, want %q", got, off, want)
		}
	}
	assert.OK(t, c.Writable.CopyOut([]byte{1, 0, 2, 0}, 2))
	if d.get(0x602) != 1 || d.get(0x700) != 2 {
		t.Error("the write did not land in both buffers")
	}
	if at, ok := c.Writable.Address(1, 3); !ok || at != 0x601 {
		t.Errorf("adjacent buffers: got %#x, %v", at, ok)
	}
	if _, ok := c.Writable.Address(1, 4); ok {
		t.Error("scattered buffers are said to be contiguous")
	}
	if c.Readable.CopyIn(make([]byte, 2), 4) == nil || c.Writable.CopyOut([]byte{0}, -1) == nil {
		t.Error("a copy outside the stream succeeded")
	}
}

func TestInterruptsFollowTheEventIndexAcrossTheWrap(t *testing.T) {
	const first, batch = 65534, 4
	for ahead := -2; ahead < batch+2; ahead++ {
		d := newDriver(t, FeatureEventIdx, first)
		put(d, availableAt+ringEntries+ringSize*availableEntrySize, uint16(first+ahead))
		if got, want := d.complete(d.start(), batch), ahead >= 0 && ahead < batch; got != want {
			t.Errorf("event %d past the used index: interrupt is %v", ahead, got)
		}
	}
}

func TestInterruptsFollowTheFlag(t *testing.T) {
	d := newDriver(t, 0, 0)
	q := d.start()
	for _, flags := range []uint16{0, availableNoInterrupt, 0} {
		put(d, availableAt+ringFlags, flags)
		if got := d.complete(q, 1); got != (flags == 0) {
			t.Errorf("flags %d: interrupt is %v", flags, got)
		}
	}
}

func TestKickSuppression(t *testing.T) {
	const eventAt = usedAt + ringEntries + ringSize*usedEntrySize
	d := newDriver(t, FeatureEventIdx, 65535)
	put(d, eventAt+eventSize, uint16(0xbeef))
	q := d.start()
	d.offer(0) // stays in the ring, like a receive buffer
	q.RequestKicks()
	requested := d.get(eventAt)
	q.SuppressKicks()
	if suppressed, beyond := d.get(eventAt), d.get(eventAt+eventSize); requested != 0 || suppressed != 65535 || beyond != 0xbeef {
		t.Errorf("the event was %d, then %d; the bytes after it are %#x", requested, suppressed, beyond)
	}

	d = newDriver(t, 0, 0)
	q = d.start()
	polling := d.get(usedAt + ringFlags)
	q.RequestKicks()
	if sleeping := d.get(usedAt + ringFlags); polling != usedNoNotify || sleeping != 0 {
		t.Errorf("the flags were %d, then %d", polling, sleeping)
	}
}

func TestDriverCannotHoldMoreThanARingful(t *testing.T) {
	d := newDriver(t, 0, 0)
	q := d.start()
	for range 3 * ringSize / 2 {
		d.offer(0)
		q.Pop(new(Chain))
	}
	if q.Outstanding() != ringSize {
		t.Errorf("%d chains are outstanding", q.Outstanding())
	}
}

// The device dies between any two steps, and also inside Publish. Each
// successor must pop exactly what the driver still waits for, in order.
func TestInflightCompletesEveryChainOnce(t *testing.T) {
	for seed := range uint64(100) {
		random := rand.New(rand.NewPCG(seed, 0))
		d := newDriver(t, 0, uint16(65500+seed)).withInflight()
		q, reaped := d.start(), d.offers
		var waiting []uint16 // offered and not seen used, oldest first
		var popped []*Chain

		reap := func() {
			for ; reaped != d.get(usedAt+ringIndex); reaped++ {
				i := slices.Index(waiting, d.usedHead(reaped))
				if i < 0 {
					t.Fatalf("seed %d: head %d completed twice", seed, d.usedHead(reaped))
				}
				waiting = slices.Delete(waiting, i, i+1)
			}
		}
		for range 300 {
			switch step := random.IntN(12); {
			case step < 3:
				if head := uint16(random.IntN(ringSize)); !slices.Contains(waiting, head) {
					waiting = append(waiting, head)
					d.offer(head)
				}
			case step < 5:
				if c := new(Chain); q.Pop(c) {
					popped = append(popped, c)
				}
			case step < 9 && len(popped) > 0:
				i := random.IntN(len(popped))
				q.Push(popped[i], 0)
				popped = slices.Delete(popped, i, i+1)
			case step < 11:
				_, err := q.Publish()
				assert.OK(t, err)
				reap()
			default:
				if random.IntN(2) == 0 {
					put(d, usedAt+ringIndex, q.published+uint16(len(q.pushed)))
					reap()
				}
				d.config.Next = uint16(random.Uint32()) // front ends disagree on what to send
				q, popped = d.start(), nil
				var heads []uint16
				for c := new(Chain); q.Pop(c); c = new(Chain) {
					popped, heads = append(popped, c), append(heads, c.head)
				}
				if !slices.Equal(heads, waiting) {
					t.Fatalf("seed %d: the successor popped %v, want %v", seed, heads, waiting)
				}
			}
		}
	}
}

// FuzzChain serves a ring and an inflight record of arbitrary bytes.
func FuzzChain(f *testing.F) {
	table := func(descriptors ...descriptor) []byte {
		p, _ := binary.Append(nil, binary.LittleEndian, descriptors)
		return p
	}
	oneOffer := []byte{0, 0, 1, 0}
	f.Add(table(descriptor{0x400, 16, descriptorNext, 1}, descriptor{0xffe, 4, descriptorWrite, 0}), oneOffer, []byte{})
	f.Add(table(descriptor{16, 16, descriptorIndirect, 0}, descriptor{0, 1, descriptorNext, 0}), oneOffer, []byte{})
	f.Add(table(descriptor{}), oneOffer, []byte{recordVersion: 1, recordUsedIndex: 9, recordHeader + entrySize: 1})

	d := newDriver(f, FeatureIndirect|FeatureEventIdx, 0).withInflight()
	f.Fuzz(func(t *testing.T, descriptors, available, saved []byte) {
		d.tb = t
		guest := make([]byte, guestSize)
		copy(guest[tableAt:], descriptors)
		copy(guest[availableAt:], available)
		assert.OK(t, d.memory.Write(guest, 0))
		record, err := d.config.Inflight.record(d.config.Index, ringSize)
		assert.OK(t, err)
		clear(record)
		copy(record, saved)

		q := d.start()
		var c Chain
		for pops := 0; q.Pop(&c); pops++ {
			if pops == ringSize || c.Readable.Len()+c.Writable.Len() > maxChainBytes {
				t.Fatalf("chain %d has %d and %d bytes", pops, c.Readable.Len(), c.Writable.Len())
			}
			for _, s := range []*Stream{&c.Readable, &c.Writable} {
				p := make([]byte, min(s.Len(), 2*guestSize))
				err := s.CopyIn(p, 0)
				if int64(len(p)) == s.Len() && s.Mapped() != (err == nil) {
					t.Fatalf("Mapped is %v, but reading gives %v", s.Mapped(), err)
				}
				_ = s.CopyOut(p, s.Len()-int64(len(p)))
			}
			q.Push(&c, 0)
		}
		_, _ = q.Publish()
		if q.Outstanding() != 0 {
			t.Fatalf("%d chains are outstanding", q.Outstanding())
		}
	})
}
