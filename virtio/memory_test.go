package virtio

import (
	"bytes"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
)

func newMemory(tb testing.TB, regions ...Region) *Memory {
	tb.Helper()
	m, err := NewMemory(regions)
	assert.OK(tb, err)
	tb.Cleanup(m.Release)
	return m
}

func TestAccessStraddlesRegionsAtUnalignedOffsets(t *testing.T) {
	f := memfile.New(t, 1<<16)
	m := newMemory(t, Region{0x2000, 0x1000, f, 100}, Region{0x1000, 0x1000, f, 0x8000})
	assert.OK(t, m.Write([]byte("lowhigh"), 0x2000-3))

	inFile := make([]byte, 7)
	_, err1 := f.ReadAt(inFile[:3], 0x9000-3)
	_, err2 := f.ReadAt(inFile[3:], 100)
	readBack := make([]byte, 7)
	assert.OK(t, errors.Join(err1, err2, m.Read(readBack, 0x2000-3)))
	if string(inFile) != "lowhigh" || string(readBack) != "lowhigh" {
		t.Errorf("the file has %q, and Read gave %q", inFile, readBack)
	}
}

func TestWriteAtEveryAlignment(t *testing.T) {
	const size = 4096
	m := newMemory(t, Region{0, size, memfile.New(t, size), 0})
	source, model, got := rand.NewChaCha8([32]byte{}), make([]byte, size), make([]byte, size)
	for at := range 130 {
		for n := minBulkBytes - 1; n < minBulkBytes+66; n++ {
			p := model[at:][:n]
			_, _ = source.Read(p)
			assert.OK(t, errors.Join(m.Write(p, GPA(at)), m.Read(got, 0)))
			if !bytes.Equal(got, model) {
				t.Fatalf("writing %d bytes at %d went wrong", n, at)
			}
		}
	}
}

func TestAccessOutsideRegions(t *testing.T) {
	f := memfile.New(t, 1<<16)
	m := newMemory(t, Region{0x1000, 0x1000, f, 0}, Region{0x3000, 0x1000, f, 0})
	for _, at := range []GPA{0, 0xfff, 0x1fff, 0x2fff, 0x3fff, math.MaxUint64} {
		p := make([]byte, 2)
		if m.Contains(at, 2) || !errors.Is(m.Read(p, at), ErrUnmapped) || !errors.Is(m.Write(p, at), ErrUnmapped) {
			t.Errorf("two bytes at %#x are accessible", at)
		}
	}
	if !m.Contains(0x1000, 0x1000) || m.Contains(0x1000, math.MaxUint64) {
		t.Error("Contains is wrong about a region's extent")
	}
}

func TestTruncatedMemoryIsAnError(t *testing.T) {
	f := memfile.New(t, 1<<16)
	m := newMemory(t, Region{0, 1 << 16, f, 0})
	assert.OK(t, f.Truncate(4096))
	p := make([]byte, 8192)
	for _, err := range []error{m.Read(p, 0), m.Write(p, 0), m.Write(p[:1], 4096), m.Write(p[:4096], 100)} {
		if !errors.Is(err, ErrTruncated) {
			t.Errorf("got %v, want ErrTruncated", err)
		}
	}
}

func TestTablesShareMappingsUntilTheLastRelease(t *testing.T) {
	before := mappedBytes.Load()
	low, high := memfile.New(t, 4096), memfile.New(t, 4096)
	first, err := NewMemory([]Region{{0x1000, 4096, low, 0}})
	assert.OK(t, err)
	second, err := first.With(Region{0x8000, 4096, high, 0})
	assert.OK(t, err)
	third, err := second.Without(0x1000, 4096)
	assert.OK(t, err)
	if first.ID() != second.ID() || first.ID() == third.ID() {
		t.Error("the ID is not that of the lowest region's file")
	}

	if !first.Acquire() {
		t.Fatal("cannot acquire live memory")
	}
	first.Release()
	second.Release()
	assert.OK(t, first.Write([]byte{1}, 0x1000))
	first.Release()
	if first.Acquire() {
		t.Error("acquired dead memory")
	}
	assert.OK(t, third.Write([]byte{1}, 0x8000))
	third.Release()
	if left := mappedBytes.Load() - before; left != 0 {
		t.Errorf("%d bytes stay mapped", left)
	}
}

func TestSparseFilesCannotExhaustTheAddressSpace(t *testing.T) {
	before := mappedBytes.Load()
	f := memfile.New(t, maxMemoryBytes)
	var tables []*Memory
	for len(tables) < 100 {
		m, err := NewMemory([]Region{{0, maxMemoryBytes, f, 0}})
		if err != nil {
			break
		}
		tables = append(tables, m)
	}
	if mapped := len(tables) * maxMemoryBytes; mapped > maxMappedBytes {
		t.Errorf("mapped %d TiB", mapped>>40)
	}
	for _, m := range tables {
		m.Release()
	}
	if left := mappedBytes.Load() - before; left != 0 {
		t.Errorf("%d bytes stay accounted for", left)
	}
}

func TestAccessDoesNotAllocate(t *testing.T) {
	m := newMemory(t, Region{0, 8192, memfile.New(t, 8192), 0})
	p := bytes.Repeat([]byte{1}, 4096)
	if n := testing.AllocsPerRun(100, func() { _, _ = m.Write(p, 100), m.Read(p, 100) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkRead(b *testing.B) {
	m := newMemory(b, Region{0, 8192, memfile.New(b, 8192), 0})
	p := make([]byte, 4096)
	b.SetBytes(int64(len(p)))
	for b.Loop() {
		_ = m.Read(p, 4096)
	}
}

func TestPeekAllocatesNothing(t *testing.T) {
	for name, guarded := range map[string]bool{"guarded": true, "as without userfaultfd": false} {
		t.Run(name, func(t *testing.T) {
			page := int64(os.Getpagesize())
			f := memfile.New(t, 4*page)
			m := newMemory(t, Region{0, uint64(page), f, uint64(3 * page)}, Region{GPA(page), uint64(2 * page), f, 0})
			if !guarded {
				for _, r := range m.regions {
					r.mapping.guarded = nil
				}
			}
			straddling, got := GPA(page-3), make([]byte, 7)
			assert.OK(t, errors.Join(m.Write([]byte("lowhigh"), straddling), m.Peek(got, straddling)))
			if string(got) != "lowhigh" {
				t.Errorf("Peek gave %q", got)
			}

			assert.OK(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, page))
			var before, after unix.Stat_t
			assert.OK(t, unix.Fstat(int(f.Fd()), &before))
			for at, want := range map[GPA]error{straddling: ErrAbsent, GPA(2 * page): ErrAbsent, GPA(3 * page): ErrUnmapped} {
				if err := m.Peek(got, at); !errors.Is(err, want) {
					t.Errorf("Peek at %#x gave %v, want %v", at, err, want)
				}
			}
			assert.OK(t, unix.Fstat(int(f.Fd()), &after))
			if after.Blocks != before.Blocks {
				t.Errorf("the file grew from %d sectors to %d", before.Blocks, after.Blocks)
			}
		})
	}
}

// BenchmarkPeek compares the ways to read a page that is in no processor cache.
func BenchmarkPeek(b *testing.B) {
	const pages, size = 1 << 16, 4096
	for _, way := range []string{"Read", "guarded", "without userfaultfd"} {
		b.Run(way, func(b *testing.B) {
			m, page := newMemory(b, Region{0, pages * size, memfile.New(b, pages*size), 0}), make([]byte, size)
			for i := range GPA(pages) {
				assert.OK(b, m.Write(page, i*size))
			}
			read := m.Peek
			switch way {
			case "Read":
				read = m.Read
			case "without userfaultfd":
				m.regions[0].mapping.guarded = nil
			}
			for i := GPA(0); b.Loop(); i += 40503 {
				assert.OK(b, read(page, i%pages*size))
			}
		})
	}
}
