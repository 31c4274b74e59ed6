package agent

import (
	"encoding/binary"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/hint"
)

const filemapFormat = `name: mm_filemap_add_to_page_cache
ID: 462
format:
	field:unsigned short common_type;	offset:0;	size:2;	signed:0;
	field:int common_pid;	offset:4;	size:4;	signed:1;

	field:unsigned long pfn;	offset:8;	size:8;	signed:0;
	field:unsigned long i_ino;	offset:16;	size:8;	signed:0;
	field:unsigned long index;	offset:24;	size:8;	signed:0;
	field:dev_t s_dev;	offset:32;	size:4;	signed:0;
	field:unsigned char order;	offset:36;	size:1;	signed:0;

print fmt: "dev %d:%d ino %lx pfn=0x%lx ofs=%lu order=%u", REC->i_ino
`

func TestFormatDecidesTheLayout(t *testing.T) {
	pfn, inode := fieldCopy{span{8, 8}, recordPFN}, fieldCopy{span{16, 8}, recordInode}
	index, device := fieldCopy{span{24, 8}, recordIndex}, fieldCopy{span{32, 4}, recordDevice}
	order := fieldCopy{span{36, 1}, recordOrder}
	for _, test := range []struct {
		name string
		edit []string
		want []fieldCopy // nil for an error
	}{
		{"Linux 6.1", nil, []fieldCopy{pfn, inode, index, device, order}},
		{"no order", []string{"char order", "char other"}, []fieldCopy{pfn, inode, index, device}},
		{"wider order", []string{"36;\tsize:1", "36;\tsize:4"}, []fieldCopy{pfn, inode, index, device, order}},
		{
			"inode first",
			[]string{"unsigned long pfn", "u64 i_ino", "long i_ino", "long pfn"},
			[]fieldCopy{{span{16, 8}, recordPFN}, {span{8, 8}, recordInode}, index, device, order},
		},
		{"no frame", []string{"long pfn", "long folio"}, nil},
		{"odd size", []string{"32;\tsize:4", "32;\tsize:3"}, nil},
		{"no ID", []string{"ID:", "id:"}, nil},
	} {
		format := &fstest.MapFile{Data: []byte(strings.NewReplacer(test.edit...).Replace(filemapFormat))}
		found, err := readTracepoints(fstest.MapFS{
			"events/filemap/mm_filemap_add_to_page_cache/format":      format,
			"events/filemap/mm_filemap_delete_from_page_cache/format": format,
		})
		switch {
		case (err != nil) != (test.want == nil):
			t.Errorf("%s: error %v", test.name, err)
		case err == nil && (len(found) != 2 || found[0].id != 462 || !slices.Equal(found[0].copies, test.want)):
			t.Errorf("%s: got %+v, want copies %+v", test.name, found, test.want)
		}
	}
}

// fakeRing plays the kernel's side of a ring.
type fakeRing struct{ ring }

func newFakeRing() fakeRing {
	return fakeRing{ring{new(atomic.Uint64), new(atomic.Uint64), make([]byte, ringSize+slotSize)}}
}

func (r fakeRing) produce(pfn uint64, flags uint32) bool {
	at := r.producer.Load()
	if at+slotSize-r.consumer.Load() >= ringSize {
		return false
	}
	binary.NativeEndian.PutUint32(r.data[at%ringSize:], recordSize|flags)
	binary.NativeEndian.PutUint64(r.data[at%ringSize+unix.BPF_RINGBUF_HDR_SZ+recordPFN:], pfn)
	r.producer.Store(at + slotSize)
	return true
}

func TestRingKeepsOrderAcrossWraps(t *testing.T) {
	r := newFakeRing()
	var produced, next uint64
	for range 7 {
		for range ringEvents / 2 {
			r.produce(produced, 0)
			produced++
		}
		_, lost := r.drain(func(e event) {
			if e.pfn != next {
				t.Fatalf("event %d where %d was due", e.pfn, next)
			}
			next++
		})
		if lost || next != produced {
			t.Fatalf("drained %d of %d events; lost = %v", next, produced, lost)
		}
	}
}

func TestRingStopsAtARecordBeingWritten(t *testing.T) {
	r := newFakeRing()
	r.produce(1, 0)
	r.produce(2, unix.BPF_RINGBUF_BUSY_BIT)
	r.produce(3, 0)
	if events, _ := r.drain(func(event) {}); events != 1 {
		t.Errorf("drained %d events, want 1", events)
	}
}

func TestRingNoticesALossDuringTheDrain(t *testing.T) {
	r := newFakeRing()
	r.produce(0, 0)
	_, lost := r.drain(func(event) {
		for room := true; room; {
			room = r.produce(0, 0)
		}
	})
	if !lost {
		t.Error("the loss went unnoticed")
	}
}

func TestPacer(t *testing.T) {
	starved := false
	// stream feeds p events at a steady rate, and returns the last pause.
	stream := func(p *pacer, perSecond int, length time.Duration) time.Duration {
		pause := p.after(1, starved)
		for elapsed := pause; elapsed < length; elapsed += pause {
			events := int(pause * time.Duration(perSecond) / time.Second)
			if events > ringEvents {
				t.Fatalf("at %d events a second, a pause of %v overflows the ring", perSecond, pause)
			}
			pause = p.after(events, starved)
		}
		return pause
	}
	var p pacer
	if pause := stream(&p, 500, time.Minute); pause != minPause {
		t.Errorf("a sparse stream waits %v", pause)
	}
	if pause := stream(&p, 10_000, 300*time.Millisecond); pause != minPause {
		t.Errorf("a short dense stream waits %v", pause)
	}
	if pause := stream(&p, 10_000, time.Minute); pause != maxPause {
		t.Errorf("a long dense stream waits %v", pause)
	}
	if pause := p.after(0, starved); pause != 0 {
		t.Errorf("an idle guest is polled every %v", pause)
	}
	stream(&p, 2_000_000, time.Minute)

	p, starved = pacer{}, true
	if pause := stream(&p, 500, time.Second); pause != maxPause {
		t.Errorf("a guest with no CPU to spare is woken every %v", pause)
	}
	stream(new(pacer), 2_000_000, time.Minute)
}

func TestLoadMeter(t *testing.T) {
	var m loadMeter
	now, idle := time.Unix(1e9, 0), time.Hour
	for i, step := range []struct {
		elapsed, idle time.Duration
		want          bool
	}{
		{0, 0, false},
		{loadWindow, 0, true},
		{loadWindow / 2, loadWindow / 2, true}, // too short to tell
		{loadWindow / 2, 0, false},
		{loadWindow, loadWindow / 10, true},
		{time.Minute, 0, false}, // says nothing of the present
	} {
		now, idle = now.Add(step.elapsed), idle+step.idle
		if got := m.starved(now, func() (time.Duration, error) { return idle, nil }); got != step.want {
			t.Errorf("step %d: starved = %v", i, got)
		}
	}
	if idle, err := idleTime(); err != nil || idle < 0 {
		t.Errorf("this machine's idle time: %v, %v", idle, err)
	}
}

func TestScansKeepToTheirShare(t *testing.T) {
	const scan, span = time.Second, 24 * time.Hour
	var budget scanBudget
	start := time.Unix(1e9, 0)
	if next := budget.spend(start, start.Add(scan)); next.After(start) {
		t.Errorf("the second scan must wait %v", next.Sub(start))
	}
	var busy time.Duration
	for now := start; now.Sub(start) < span; busy += scan {
		next := budget.spend(now, now.Add(scan))
		if now = now.Add(scan); next.After(now) {
			now = next
		}
	}
	if limit := (span + scanCredit) / scanShare; busy > limit || busy < limit*9/10 {
		t.Errorf("scanned for %v of %v, want nearly %v", busy, span, limit)
	}
}

func TestClassifyFrames(t *testing.T) {
	frames := []struct {
		flags pageFlags
		want  hint.Kind
	}{
		{0, 0},
		{flagUpToDate | flagLRU, hint.Resident},
		{flagCompoundTail, hint.Resident},
		{flagUpToDate | flagLRU | flagAnonymous, 0},
		{flagCompoundTail, 0},
		{flagUpToDate | flagLRU | flagSwapBacked, 0},
		{flagUpToDate, hint.Resident}, // still in a per-CPU batch
		{flagLRU, hint.Added},
		{flagBuddy, 0},
	}
	var entries []byte
	for _, f := range frames {
		entries = binary.NativeEndian.AppendUint64(entries, uint64(f.flags))
	}
	got := make(map[int]hint.Kind)
	classifyFrames(100, entries, func(kind hint.Kind, e hint.Extent) { got[int(e.Frame>>pageShift)-100] = kind })
	for i, f := range frames {
		if got[i] != f.want {
			t.Errorf("frame %d with flags %#x is reported as %d, want %d", i, f.flags, got[i], f.want)
		}
	}
}

func TestPacerStaysPromptWhileExpedited(t *testing.T) {
	p := pacer{pause: maxPause, dense: maxPause * pauseFraction}
	p.expedite()
	for range expeditedBatches {
		if pause := p.after(100, true); pause != minPause {
			t.Fatalf("an expedited pause is %v", pause)
		}
	}
	for range 20 {
		p.after(100, true)
	}
	if p.pause != maxPause {
		t.Fatalf("afterwards the pause is %v", p.pause)
	}
}
