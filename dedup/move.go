package dedup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/internal/base/offheap"
)

// MoveOptions configure MoveData.
type MoveOptions struct {
	// Force overwrites a destination that holds something.
	Force bool
	// Salvage goes on past blocks that cannot be read. They are damaged from then on.
	Salvage bool
	// Progress, if set, is told how far the move is.
	Progress func(done, total int64)
}

// MoveReport is what MoveData did.
type MoveReport struct {
	From, To    string // the same if the data was there already
	BytesCopied int64
	// Damaged says that the pool has damaged blocks, and so the old data was left as it is.
	Damaged bool
	// Removed says that the old data was a file that the pool had grown, and is gone.
	Removed bool
}

// MoveData moves the data to another file or block device while the pool is in
// use. The path is taken as Options.Data is for a new pool, and must hold each
// block at its present offset. Every block is verified there before the pool
// switches. Until then the old data counts, so a move that fails, or is cut short
// by ctx or a crash, changes nothing.
//
// Writes of new content wait during the switch. Other requests do not.
func (p *Pool) MoveData(ctx context.Context, path string, o MoveOptions) (MoveReport, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return MoveReport{}, err
	}
	return p.moveData(ctx, path, o)
}

func (p *Pool) moveData(ctx context.Context, path string, o MoveOptions) (report MoveReport, err error) {
	if err := p.enter(); err != nil {
		return report, err
	}
	defer p.users.Done()
	if !p.moving.TryLock() {
		return report, fmt.Errorf("cannot begin a move: %w", ErrBusy)
	}
	defer p.moving.Unlock()
	m := p.meta
	if report.From = m.Files.DataPath(); m.Files.IsData(path) {
		report.To = report.From
		return report, nil
	}
	v := &mover{longJob: p.newLongJob(ctx, o.Progress), salvage: o.Salvage}
	buffers, err := offheap.Make[byte](2 * space.ExtentBytes)
	if err != nil {
		return report, err
	}
	defer offheap.Free(buffers)
	v.buffer, v.echo = buffers[:space.ExtentBytes], buffers[space.ExtentBytes:]

	m.Mu.Lock()
	end := m.Space.BeginCopy()
	extents, failure := m.Space.Uncopied(), m.FailureLocked()
	v.total = extents*space.ExtentBlocks + m.Blocks.Count()
	m.Mu.Unlock()
	if failure != nil {
		return report, failure
	}
	if v.to, err = m.Files.OpenDestination(path, o.Force, end, extents*space.ExtentBytes); err != nil {
		return report, err
	}
	if err := v.run(); err != nil {
		return report, errors.Join(err, v.to.Abandon())
	}

	report.To, report.BytesCopied, report.Damaged = m.Files.DataPath(), v.copied, v.gaveUp || p.damagedBlocks() > 0
	m.Mu.Lock()
	p.dataPath = report.To
	m.Mu.Unlock()
	if report.Removed, err = v.to.Finish(report.Damaged); err != nil {
		p.log.Warn("the data has moved, but its old place could not be cleared", zap.Error(err))
	}
	v.finish()
	return report, nil
}

// A mover is one run of MoveData. It copies all extents, verifies them, catches up
// with those that were written meanwhile, and pauses writing for the last few.
type mover struct {
	*longJob
	to      *files.Destination
	salvage bool
	buffer  []byte // an extent
	echo    []byte // another, for reading that back
	swept   bool   // verify has run, and will not see what is copied from now on
	copied  int64  // bytes
	gaveUp  bool   // on a block that it could not read
}

const (
	// lastExtents are few enough to copy while writes wait.
	lastExtents = 16
	// Guests may write faster than the destination. Passes that gain too little are
	// followed by ones that hold them back, and in the end by the switch regardless.
	maxPasses = 12
	// Writes under way get this many milliseconds to end, and this many chances.
	drainPolls, drainTries = 2000, 20
	// betweenPauses is time for the writes that have waited.
	betweenPauses = 5 * time.Millisecond
)

var errNotQuiet = errors.New("writes under way do not come to an end; try again")

func (v *mover) run() error {
	if err := v.copyAll(v.advance); err != nil {
		return err
	}
	if err := v.verify(); err != nil {
		return err
	}
	v.swept = true
	for try := 1; ; try++ {
		// The checkpoint of the switch then has little to write.
		if err := v.pool.meta.Checkpoint(); err != nil {
			return err
		}
		if err := v.catchUp(); err != nil {
			return err
		}
		if err := v.paused(v.switchOver); !errors.Is(err, errNotQuiet) || try == drainTries {
			return err
		}
		v.pool.sleep(drainPolls * time.Millisecond)
	}
}

func (v *mover) catchUp() error {
	m := v.pool.meta
	behind, before := false, int64(0)
	for range maxPasses {
		m.Mu.Lock()
		left := m.Space.Uncopied()
		m.Mu.Unlock()
		if left <= lastExtents {
			break
		}
		behind, before = behind || before > 0 && left > before/2, left
		pass := func() error { return v.copyAll(v.advanceAtOnce) }
		if behind {
			pass = v.copyHoldingWritesBack
		}
		if err := pass(); err != nil {
			return err
		}
	}
	return nil
}

// paused runs work while no write to the data begins.
func (v *mover) paused(work func() error) error {
	p := v.pool
	pause := func(on bool) {
		p.meta.Mu.Lock()
		defer p.meta.Mu.Unlock()
		p.meta.Space.Pause(on)
	}
	p.packing.Lock()
	defer p.packing.Unlock()
	pause(true)
	defer pause(false)
	return work()
}

func (v *mover) switchOver() error {
	if err := v.drain(); err != nil {
		return err
	}
	if err := v.copyAll(v.advanceAtOnce); err != nil {
		return err
	}
	return v.pool.meta.MoveTo(v.to)
}

// drain waits until every write to the old data has been committed or has failed.
func (v *mover) drain() error {
	m := v.pool.meta
	for range drainPolls {
		m.Mu.Lock()
		quiet, failure := m.Space.Quiet(), m.FailureLocked()
		m.Mu.Unlock()
		if err := cmp.Or(failure, v.advanceAtOnce(0)); quiet || err != nil {
			return err
		}
		v.pool.sleep(time.Millisecond)
	}
	return errNotQuiet
}
