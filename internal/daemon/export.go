package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/extent"
)

func (m *manager) Export(ctx context.Context, name string, sink extent.Sink) error {
	err := m.whileFrozen(name, func(v *dedup.Volume) error {
		return drain(ctx, v.Info().Size, v.NextData, func(p []byte, off int64) error { return v.ReadBlocks(ctx, p, off, nil) }, sink)
	})
	if dedup.Unreadable(err) {
		return fmt.Errorf(`%w; "volume export --salvage" writes all that can be read`, err)
	}
	return err
}

func (m *manager) Salvage(ctx context.Context, name string, sink extent.Sink) (loss control.Loss, err error) {
	err = m.whileFrozen(name, func(v *dedup.Volume) error {
		read := func(p []byte, off int64) error { return v.SalvageBlocks(ctx, p, off, addTo(&loss)) }
		return drain(ctx, v.Info().Size, v.NextSalvageData, read, sink)
	})
	if dedup.Unreadable(err) {
		err = fmt.Errorf("%w; with the daemon stopped, an export needs no snapshot", err)
	}
	return loss, err
}

func addTo(loss *control.Loss) func(dedup.Range) {
	return func(r dedup.Range) { loss.Add(control.Range(r)) }
}

// whileFrozen calls read with the volume's content as of one moment. It claims no
// name, since a reader or a store may stall it for ever: whatever else becomes of
// the volume, that content stays as it is or fails to read.
func (m *manager) whileFrozen(name string, read func(*dedup.Volume) error) error {
	v, err := m.lookUp(name)
	if err != nil {
		return err
	}
	_, err = runJob(m, control.AskAgain, func() (struct{}, error) { return struct{}{}, advice.Explain(m.readFrozen(v, name, read)) })
	return err
}

func (m *manager) readFrozen(v *entry, name string, read func(*dedup.Volume) error) error {
	// Where no guest can write, the volume is read as it is. That needs no
	// space, so data can be saved from a pool that is full or read-only.
	if m.serving == nil || v.store.Info().ReadOnly || m.pool.Stats().ReadOnlyCause != "" {
		return read(v.store)
	}
	frozen, err := m.pool.StageSnapshot(name)
	if err != nil {
		return err
	}
	defer func() {
		if err := frozen.Abandon(); err != nil && m.working.Err() == nil {
			m.log.Warn("an export's snapshot is not freed until the next start", zap.String("volume", name), zap.Error(err))
		}
	}()
	if frozen.Origin().SourceSerial != v.store.Info().Serial {
		return fault.Conflict.Errorf("another volume has just taken the name %q; try again", name)
	}
	return read(frozen)
}

// drain gives sink all data, and then an empty extent at the volume's end.
func drain(ctx context.Context, size int64, nextData func(off int64) (start, end int64, err error), reader blockReader, sink extent.Sink) error {
	// Reading across a short hole is cheaper than another round trip to the disk.
	const shortHole = 256 << 10
	nonZero := extent.SkipZeros(sink)
	cancellable := func(offset int64, data []byte) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		return nonZero(offset, data)
	}
	buffer := make([]byte, extent.MaxBytes)
	var start, end int64
	for end < size {
		runStart, runEnd, err := nextData(end)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if runStart-end > shortHole || end-start >= extent.MaxBytes {
			if err := extent.Copy(cancellable, reader, start, end, buffer); err != nil {
				return err
			}
			start = runStart
		}
		end = runEnd
	}
	if err := extent.Copy(cancellable, reader, start, end, buffer); err != nil {
		return err
	}
	return sink(size, nil)
}

// A blockReader reads whole blocks.
type blockReader func(p []byte, off int64) error

// ReadAt reads from the start of a block.
func (read blockReader) ReadAt(p []byte, off int64) (int, error) {
	whole := len(p) &^ (dedup.BlockSize - 1)
	err := read(p[:whole], off)
	if err == nil && whole < len(p) {
		last := make([]byte, dedup.BlockSize)
		err = read(last, off+int64(whole))
		copy(p[whole:], last)
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}
