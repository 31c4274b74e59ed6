package frontend

import (
	"os"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// PageSize is the size of a guest's page.
const PageSize = 4096

const (
	// ramBase is where RAM starts. Guest addresses, file offsets and virtual
	// addresses all differ, so a back end that mixes them up fails.
	ramBase = 3 << 30
	// ramRegions is how many adjacent regions a back end sees in one RAM.
	ramRegions = 3
)

// A Buffer is a run of guest memory.
type Buffer struct {
	Address uint64 // guest-physical
	Bytes   []byte
}

// Slice returns n bytes of b from off.
func (b Buffer) Slice(off, n int) Buffer {
	return Buffer{b.Address + uint64(off), b.Bytes[off : off+n]}
}

// Page returns b's i-th page.
func (b Buffer) Page(i int) Buffer { return b.Slice(i*PageSize, PageSize) }

// virtual returns the buffer's address in this process.
func (b Buffer) virtual() uint64 { return uint64(uintptr(unsafe.Pointer(&b.Bytes[0]))) }

// RAM is a guest's memory. Disks that share one belong to one guest.
type RAM struct {
	Buffer
	fd        int
	allocated atomic.Int64
}

// NewRAM makes a guest's memory. Pages cost nothing until they are touched.
func NewRAM(size int) (*RAM, error) { return newRAM(ramBase, size) }

func newRAM(base uint64, size int) (*RAM, error) {
	size = roundUp(size, ramRegions*PageSize)
	fd, err := unix.MemfdCreate("guest-ram", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	r := &RAM{Buffer: Buffer{Address: base}, fd: fd}
	if err = r.Truncate(size); err == nil {
		r.Bytes, err = unix.Mmap(fd, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	}
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return r, nil
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }

// Alloc returns n bytes, from a page boundary, that it has not returned before.
func (r *RAM) Alloc(n int) Buffer {
	size := roundUp(n, PageSize)
	return r.Slice(int(r.allocated.Add(int64(size)))-size, n)
}

// Truncate sets the size of the file behind the memory. Touching a page beyond
// it is a fatal fault in this process too.
func (r *RAM) Truncate(size int) error {
	return os.NewSyscallError("ftruncate", unix.Ftruncate(r.fd, int64(size)))
}

// Balloon gives the memory behind b back to the host.
func (b Buffer) Balloon() error {
	return os.NewSyscallError("madvise", unix.Madvise(b.Bytes, unix.MADV_REMOVE))
}

// HostBytes returns how much of the host's memory the RAM takes.
func (r *RAM) HostBytes() (int64, error) {
	var st unix.Stat_t
	err := unix.Fstat(r.fd, &st)
	return st.Blocks * 512, os.NewSyscallError("fstat", err)
}

// Close frees the memory.
func (r *RAM) Close() {
	_ = unix.Munmap(r.Bytes)
	_ = unix.Close(r.fd)
}

// A Region is an entry of the memory table.
type Region struct {
	Address, Size, Virtual, Offset uint64
	FD                             int
}

// Encode returns the region as it appears in a message.
func (r Region) Encode() []byte { return Pack(r.Address, r.Size, r.Virtual, r.Offset) }

// Regions returns the regions into which the memory is split.
func (r *RAM) Regions() []Region { return r.split(ramRegions) }

func (r *RAM) split(n int) []Region {
	regions, size := make([]Region, n), len(r.Bytes)/n
	for i := range regions {
		part := r.Slice(i*size, size)
		regions[i] = Region{part.Address, uint64(size), part.virtual(), uint64(i * size), r.fd}
	}
	return regions
}

// SetMemory replaces the memory table.
func (c *Conn) SetMemory(regions ...Region) error {
	payload, fds := Pack(uint64(len(regions))), make([]int, len(regions))
	for i, r := range regions {
		payload, fds[i] = append(payload, r.Encode()...), r.FD
	}
	return c.Set(SetMemTable, payload, fds...)
}

// AddRegion adds one region to the memory table.
func (c *Conn) AddRegion(r Region) error {
	return c.Set(AddMemRegion, Pack(uint64(0), r.Encode()), r.FD)
}

// RemoveRegion removes one region from the memory table.
func (c *Conn) RemoveRegion(r Region) error {
	return c.Set(RemoveMemRegion, Pack(uint64(0), r.Encode()))
}
