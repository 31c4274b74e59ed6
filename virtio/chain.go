package virtio

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	descriptorSize = 16

	descriptorNext     = 1 << 0
	descriptorWrite    = 1 << 1
	descriptorIndirect = 1 << 2

	// maxChainDescriptors bounds a walk, and so also catches loops. It is
	// independent of the ring's size because Windows exceeds that.
	maxChainDescriptors = 2048
	// maxChainBytes is the specification's limit (2.7.5.2), less one so that
	// any length fits a used entry.
	maxChainBytes = 1<<32 - 1
	// maxKeptSegments is the most that a reused Stream holds on to.
	maxKeptSegments = 256
	// minStreamedBytes make a request's data bypass the processor's cache. The guest
	// will read that of a shorter one at once.
	minStreamedBytes = 32 << 10
)

// A Chain is one request: two streams of bytes, however the driver framed
// them. Reuse it from Pop to Pop to avoid allocation.
type Chain struct {
	Readable Stream // from the driver
	Writable Stream // to the driver

	head uint16
}

func (c *Chain) mapped() bool { return c.Readable.Mapped() && c.Writable.Mapped() }

// A Stream is a private list of guest buffers, addressed as one run of bytes.
// Several goroutines may use it at once, from one Pop to the next.
type Stream struct {
	memory   *Memory
	segments []segment
	length   int64
}

type segment struct {
	address GPA
	start   int64 // in the stream
	length  int64
}

// Len returns the stream's length in bytes.
func (s *Stream) Len() int64 { return s.length }

// Mapped reports whether every buffer lies in shared memory.
func (s *Stream) Mapped() bool {
	for _, seg := range s.segments {
		if !s.memory.Contains(seg.address, uint64(seg.length)) {
			return false
		}
	}
	return true
}

// CopyIn fills p from the stream at offset off.
func (s *Stream) CopyIn(p []byte, off int64) error {
	if !s.holds(off, len(p)) {
		return io.ErrUnexpectedEOF
	}
	for len(p) > 0 {
		at, n := s.seek(off, len(p))
		if err := s.memory.Read(p[:n], at); err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// CopyOut copies p into the stream at offset off.
func (s *Stream) CopyOut(p []byte, off int64) error {
	if !s.holds(off, len(p)) {
		return io.ErrShortBuffer
	}
	for len(p) > 0 {
		at, n := s.seek(off, len(p))
		if err := s.memory.write(p[:n], at, s.length >= minStreamedBytes); err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// Address returns where n bytes at offset off lie, if they are contiguous.
func (s *Stream) Address(off int64, n int) (GPA, bool) {
	if n <= 0 || !s.holds(off, n) {
		return 0, false
	}
	at, contiguous := s.seek(off, n)
	return at, contiguous == n
}

func (s *Stream) holds(off int64, n int) bool {
	return off >= 0 && off <= s.length-int64(n)
}

// seek returns the address of offset off, which must be inside the stream,
// and how many of the next limit bytes follow it contiguously.
func (s *Stream) seek(off int64, limit int) (GPA, int) {
	rest := s.segments
	for len(rest) > 1 {
		if half := len(rest) / 2; rest[half].start <= off {
			rest = rest[half:]
		} else {
			rest = rest[:half]
		}
	}
	seg, skip := rest[0], off-rest[0].start
	return seg.address + GPA(skip), int(min(seg.length-skip, int64(limit)))
}

func (s *Stream) reset(m *Memory) {
	if cap(s.segments) > maxKeptSegments {
		s.segments = nil
	}
	s.memory, s.segments, s.length = m, s.segments[:0], 0
}

// append adds a buffer, merging it with the last if they touch.
func (s *Stream) append(address GPA, length int64) {
	s.length += length
	if n := len(s.segments); n > 0 {
		if last := &s.segments[n-1]; last.address+GPA(last.length) == address {
			last.length += length
			return
		}
	}
	if length > 0 {
		s.segments = append(s.segments, segment{address, s.length - length, length})
	}
}

// walk reads the chain that starts at head. The caller catches faults.
func (c *Chain) walk(m *Memory, table []byte, head uint16) error {
	c.head = head
	c.Readable.reset(m)
	c.Writable.reset(m)

	var (
		raw      [descriptorSize]byte
		index    = uint32(head)
		entries  = uint32(len(table) / descriptorSize)
		indirect bool
		tableAt  GPA // of the indirect table, which may straddle regions
		writing  bool
	)
	for range maxChainDescriptors {
		if index >= entries {
			return fmt.Errorf("descriptor %d is outside a table of %d", index, entries)
		}
		if !indirect {
			raw = [descriptorSize]byte(table[index*descriptorSize:])
		} else if err := m.read(raw[:], tableAt+GPA(index)*descriptorSize); err != nil {
			return fmt.Errorf("indirect table at %#x: %w", tableAt, err)
		}
		address := GPA(binary.LittleEndian.Uint64(raw[0:]))
		length := binary.LittleEndian.Uint32(raw[8:])
		flags := binary.LittleEndian.Uint16(raw[12:])
		if address+GPA(length) < address {
			return fmt.Errorf("buffer at %#x wraps around", address)
		}

		switch {
		case flags&descriptorIndirect != 0:
			if indirect || flags&descriptorNext != 0 {
				return errors.New("indirect descriptor is nested or not the last")
			}
			if length%descriptorSize != 0 {
				return fmt.Errorf("indirect table has a length of %d bytes", length)
			}
			indirect, tableAt, entries, index = true, address, length/descriptorSize, 0
			continue
		case flags&descriptorWrite != 0:
			writing = true
			c.Writable.append(address, int64(length))
		case writing:
			return errors.New("readable descriptor follows a writable one")
		default:
			c.Readable.append(address, int64(length))
		}

		if flags&descriptorNext == 0 {
			if c.Readable.length+c.Writable.length > maxChainBytes {
				return errors.New("descriptor chain holds 4 GiB or more")
			}
			return nil
		}
		index = uint32(binary.LittleEndian.Uint16(raw[14:]))
	}
	return fmt.Errorf("descriptor chain loops or is longer than %d", maxChainDescriptors)
}
