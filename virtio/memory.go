package virtio

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"sync/atomic"
)

// MaxRegions is the most regions that a [Memory] holds.
const MaxRegions = 256

// maxMemoryBytes is the largest guest.
const maxMemoryBytes = 8 << 40

var (
	// ErrUnmapped reports an address that no region covers.
	ErrUnmapped = errors.New("address is outside the guest's shared memory")
	// ErrTruncated reports a page that the file behind a region no longer has.
	ErrTruncated = errors.New("shared memory was truncated")
)

// GPA is a guest-physical byte address, untrusted until translated.
type GPA uint64

// A Region says that Size bytes of guest memory from Start lie at Offset in File.
type Region struct {
	Start  GPA
	Size   uint64
	File   *os.File
	Offset uint64
}

// MemoryID identifies a VM by the file behind its lowest region, so two
// connections of one VM have equal IDs. An empty table has the zero ID.
type MemoryID struct{ file fileID }

// Memory is an immutable table of mapped guest memory. It is reference counted
// and safe for concurrent use by those who hold a reference.
type Memory struct {
	regions []mappedRegion // sorted and disjoint

	// Other threads count references while the owner reads regions.
	_    [64]byte
	refs atomic.Int64
}

type mappedRegion struct {
	start   GPA
	data    []byte
	mapping *mapping
}

// NewMemory maps regions. The result holds one reference and none of the files.
func NewMemory(regions []Region) (*Memory, error) {
	return new(Memory).With(regions...)
}

// With returns a new table that also maps the given regions. It shares the
// mappings of m, whose pages therefore need not be faulted in again.
func (m *Memory) With(regions ...Region) (*Memory, error) {
	next := shareRegions(m.regions)
	for _, r := range regions {
		if err := next.add(r); err != nil {
			next.Release()
			return nil, fmt.Errorf("map %d bytes of guest memory at %#x: %w", r.Size, r.Start, err)
		}
	}
	return next, nil
}

// Without returns a new table that lacks the region with this start and size.
func (m *Memory) Without(start GPA, size uint64) (*Memory, error) {
	for i, r := range m.regions {
		if r.start == start && uint64(len(r.data)) == size {
			return shareRegions(m.regions[:i], m.regions[i+1:]), nil
		}
	}
	return nil, fmt.Errorf("no region of %d bytes starts at %#x", size, start)
}

func shareRegions(parts ...[]mappedRegion) *Memory {
	m := &Memory{regions: slices.Concat(parts...)}
	m.refs.Store(1)
	for _, r := range m.regions {
		r.mapping.refs.Add(1)
	}
	return m
}

// add maps r into a table that nobody else has seen yet.
func (m *Memory) add(r Region) error {
	end := r.Start + GPA(r.Size)
	if end <= r.Start {
		return errors.New("the region is empty or wraps around")
	}
	if len(m.regions) == MaxRegions {
		return fmt.Errorf("more than %d regions", MaxRegions)
	}
	room := uint64(maxMemoryBytes)
	for _, other := range m.regions {
		if r.Start < other.start+GPA(len(other.data)) && other.start < end {
			return fmt.Errorf("it overlaps the region at %#x", other.start)
		}
		room -= uint64(len(other.data))
	}
	if r.Size > room {
		return fmt.Errorf("the guest exceeds %d TiB", maxMemoryBytes>>40)
	}
	mapped, err := mapFile(r.File, r.Offset, r.Size, forRAM)
	if err != nil {
		return err
	}
	m.regions = append(m.regions, mappedRegion{r.Start, mapped.data, mapped})
	slices.SortFunc(m.regions, func(a, b mappedRegion) int { return cmp.Compare(a.start, b.start) })
	return nil
}

// Acquire takes a reference. It fails once the last one has been released.
func (m *Memory) Acquire() bool {
	for {
		n := m.refs.Load()
		if n == 0 {
			return false
		}
		if m.refs.CompareAndSwap(n, n+1) {
			return true
		}
	}
}

// Release drops a reference. The last one unmaps what no other table shares.
func (m *Memory) Release() {
	switch n := m.refs.Add(-1); {
	case n < 0:
		panic("virtio: Memory released too often")
	case n == 0:
		for _, r := range m.regions {
			r.mapping.release()
		}
	}
}

// ID returns the identity of the VM that owns the memory.
func (m *Memory) ID() MemoryID {
	if len(m.regions) == 0 {
		return MemoryID{}
	}
	return MemoryID{m.regions[0].mapping.file}
}

// find returns the region that holds at, or nil, and the offset in it.
func (m *Memory) find(at GPA) (*mappedRegion, uint64) {
	// Most RAM is in the highest regions.
	for i := len(m.regions) - 1; i >= 0; i-- {
		if r := &m.regions[i]; at >= r.start {
			if off := uint64(at - r.start); off < uint64(len(r.data)) {
				return r, off
			}
			break
		}
	}
	return nil, 0
}

// from returns the bytes between at and the end of its region, or nil.
func (m *Memory) from(at GPA) []byte {
	if r, off := m.find(at); r != nil {
		return r.data[off:]
	}
	return nil
}

// Contains reports whether all n bytes at the address are mapped.
func (m *Memory) Contains(at GPA, n uint64) bool {
	for n > 0 {
		step := min(n, uint64(len(m.from(at))))
		if step == 0 {
			return false
		}
		at, n = at+GPA(step), n-step
	}
	return true
}

// Read fills p from guest memory. After an error p may be partly filled.
func (m *Memory) Read(p []byte, at GPA) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	return m.read(p, at)
}

func (m *Memory) read(p []byte, at GPA) error {
	for len(p) > 0 {
		n := copy(p, m.from(at))
		if n == 0 {
			return ErrUnmapped
		}
		p, at = p[n:], at+GPA(n)
	}
	return nil
}

// Write copies p into guest memory. After an error p may be partly written.
func (m *Memory) Write(p []byte, at GPA) error { return m.write(p, at, true) }

// write with streaming bypasses the processor's cache, unless p is short.
func (m *Memory) write(p []byte, at GPA, streaming bool) (err error) {
	defer catchFault(debug.SetPanicOnFault(true), &err)
	for len(p) > 0 {
		dst := m.from(at)
		if dst == nil {
			return ErrUnmapped
		}
		n := min(len(p), len(dst))
		if n >= minBulkBytes {
			touchPages(dst[:n])
		}
		if n >= minBulkBytes && streaming {
			copyBulk(dst[:n], p[:n])
		} else {
			copy(dst, p[:n])
		}
		p, at = p[n:], at+GPA(n)
	}
	return nil
}

// Writes shorter than minBulkBytes are headers and status bytes, whose pages
// are in constant use.
const minBulkBytes = 512

// touchPages reads from every page of p. On shared memory a read fault maps
// the neighbouring pages too, while a write fault maps only its own.
//
//go:noinline
func touchPages(p []byte) (sum byte) {
	const smallestPage = 4096
	for i := 0; i < len(p); i += smallestPage {
		sum += p[i]
	}
	return sum
}
