package blockstore

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"unsafe"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// readers bounds the single blocks that are being read at once.
const readers = 16

func (s *Store) makeScratch() (err error) {
	const size = 2 * core.BlockSize
	if s.scratchMemory, err = offheap.Make[byte](readers * size); err != nil {
		return err
	}
	s.scratch = make(chan []byte, readers)
	for buffer := range slices.Chunk(s.scratchMemory, size) {
		s.scratch <- buffer
	}
	return nil
}

// Read fills content from the device, and verifies it. See core.ReadFailed for its errors.
func (s *Store) Read(b blocks.Block, content []byte) error {
	return s.readFrom(s.data, b, content)
}

func (s *Store) readFrom(device io.ReaderAt, b blocks.Block, content []byte) error {
	first := b.Location.PBN()
	if first == 0 {
		return fmt.Errorf("block is %w: its place on the disk is lost", core.ErrDamaged)
	}
	buffer := <-s.scratch
	defer func() { s.scratch <- buffer }()
	if err := files.ReadOrZero(device, buffer[:(b.Location.End()-first).Offset()], first.Offset()); err != nil {
		return fmt.Errorf("block is %w: %w", core.ErrDamaged, err)
	}
	if !s.decode(content, b.Location.In(buffer, first), b.Fingerprint) {
		return core.ErrChecksum
	}
	return nil
}

// ReadByContent is Read for a fingerprint, and reports whether it could. The index may
// have forgotten a block that is stored.
func (s *Store) ReadByContent(fp core.Fingerprint, content []byte) bool {
	var b blocks.Block
	err := s.ledger.Do(func(tx *ledger.Tx) error {
		id, _, err := tx.Blocks.Find(fp)
		if id != 0 {
			b, err = tx.Blocks.Get(id)
		}
		return err
	})
	if err != nil || b.ID == 0 || b.Flags&blocks.Collides != 0 {
		return false
	}
	if err = s.Read(b, content); err != nil {
		// The copy that the caller now gets elsewhere then repairs it.
		_, _ = s.MarkDamaged(b)
	}
	return err == nil
}

// A Sweep reads many blocks in the order of the device.
type Sweep struct {
	// Gap is the most blocks of the device to read through between two that are wanted.
	Gap core.PBN
	// Visit gets each block's content, or the error of Read.
	Visit func(b blocks.Block, content []byte, err error) error
	// Pace, if set, is called after each request to the device, with its blocks.
	Pace func(blocks int) error
}

// Sweep sorts the batch, whose blocks must have locations, and visits it.
func (s *Store) Sweep(batch []blocks.Block, how Sweep) error {
	return s.sweep(s.data, batch, how)
}

func (s *Store) sweep(device io.ReaderAt, batch []blocks.Block, how Sweep) error {
	if len(batch) == 0 {
		return nil
	}
	buffer, err := offheap.Make[byte](space.ExtentBytes)
	if err != nil {
		return err
	}
	defer offheap.Free(buffer)
	content := make([]byte, core.BlockSize)
	slices.SortFunc(batch, ByLocation)
	for len(batch) > 0 {
		first, end, n := batch[0].Location.PBN(), batch[0].Location.End(), 1
		for ; n < len(batch) && batch[n].Location.PBN() <= end+how.Gap && batch[n].Location.End() <= first+space.ExtentBlocks; n++ {
			end = max(end, batch[n].Location.End())
		}
		errRun := files.ReadOrZero(device, buffer[:(end-first).Offset()], first.Offset())
		for _, b := range batch[:n] {
			// After a failed read, each block is asked for by itself.
			var errBlock error
			if errRun != nil {
				errBlock = s.readFrom(device, b, content)
			} else if !s.decode(content, b.Location.In(buffer, first), b.Fingerprint) {
				errBlock = core.ErrChecksum
			}
			if err := how.Visit(b, content, errBlock); err != nil {
				return err
			}
		}
		if batch = batch[n:]; how.Pace != nil {
			if err := how.Pace(n); err != nil {
				return err
			}
		}
	}
	return nil
}

// ByLocation orders blocks as they lie on the device.
func ByLocation(a, b blocks.Block) int { return cmp.Compare(a.Location.Offset(), b.Location.Offset()) }

// VerifyEach implements ledger.Data.
func (s *Store) VerifyEach(batch []blocks.Block, visit func(b blocks.Block, failure error) error) error {
	return s.Sweep(batch, Sweep{Gap: space.ExtentBlocks, Visit: func(b blocks.Block, _ []byte, failure error) error { return visit(b, failure) }})
}

// VerifyAll reads every stored block past any cache, and gives visit each outcome. A
// block may have been freed or moved by then. Each counts as one unit of the job.
func (s *Store) VerifyAll(job *background.Job, visit func(b blocks.Block, failure error) error) error {
	s.files.Device.Forget() // where O_DIRECT does not work
	return s.verifyAll(s.data, job, visit)
}

func (s *Store) verifyAll(device io.ReaderAt, job *background.Job, visit func(b blocks.Block, failure error) error) error {
	const blockBytes = int64(unsafe.Sizeof(blocks.Block{}))
	const slack = 2 * blocks.PerPage // that EachStored may visit when it is told to stop
	stored := ledger.Get(s.ledger, func(tx *ledger.Tx) int64 { return tx.Blocks.Count() })
	bytes := s.budget.ForJob(min((stored+2*slack)*blockBytes, 64<<20))
	room, err := offheap.Make[blocks.Block](int(bytes / blockBytes))
	if err != nil {
		return err
	}
	defer s.budget.Take(bytes)()
	defer offheap.Free(room)
	how := Sweep{
		Gap: SeekBlocks, Pace: func(n int) error { return job.Advance(int64(n)) },
		Visit: func(b blocks.Block, _ []byte, failure error) error { return visit(b, failure) },
	}
	for next := blocks.FirstID; next != 0; {
		batch := room[:0]
		next, err = s.ledger.EachStored(job, next, func(b blocks.Block) bool {
			if b.Location.PBN() != 0 {
				batch = append(batch, b)
			}
			return len(batch) < len(room)-slack
		})
		if err == nil {
			err = s.sweep(device, batch, how)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
