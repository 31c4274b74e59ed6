package daemon

import (
	"context"
	"errors"
	"io"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
)

func (m *manager) Import(ctx context.Context, spec control.Spec, content extent.Source) (control.Volume, error) {
	return m.add(ctx, spec, func() (*dedup.Volume, error) {
		// Until the index is rebuilt, duplicates of older data would go unnoticed.
		if err := m.pool.WaitIndex(ctx); err != nil {
			return nil, err
		}
		if spec.Size == extent.UnknownSize {
			return m.stageOpenEnded(ctx, spec, content)
		}
		return m.stage(spec, func(store *dedup.Volume) error { return fill(ctx, store, spec, content) })
	})
}

// stageOpenEnded begins with the largest volume, whose holes cost nothing, and
// cuts it off where content ends.
func (m *manager) stageOpenEnded(ctx context.Context, spec control.Spec, content extent.Source) (*dedup.Volume, error) {
	var end int64
	measured := func(sink extent.Sink) error {
		return content(func(offset int64, data []byte) error {
			end = max(end, offset+int64(len(data)))
			return sink(offset, data)
		})
	}
	spec.Size = dedup.MaxVolumeSize
	return m.stage(spec, func(store *dedup.Volume) error {
		if err := fill(ctx, store, spec, measured); err != nil {
			return err
		}
		return store.Resize(end)
	})
}

func fill(ctx context.Context, store *dedup.Volume, spec control.Spec, content extent.Source) error {
	inBounds := func(sink extent.Sink) error {
		return content(func(offset int64, data []byte) error {
			if offset > spec.Size-int64(len(data)) {
				return fault.Invalid.Errorf("data at offset %d lies beyond the volume's %d bytes", offset, spec.Size)
			}
			return sink(offset, data)
		})
	}
	err := extent.Gather(inBounds, extent.PackBytes)(func(offset int64, data []byte) error {
		if _, err := store.WriteCompact(data, offset); err != nil {
			return err
		}
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	return store.Flush()
}

func (m *manager) Export(ctx context.Context, name string, sink extent.Sink) error {
	v, release, err := m.claimVolume(ctx, name)
	if err != nil {
		return err
	}
	defer release()
	// Where no guest can write, the volume is read as it is. That needs no
	// space, so data can be saved from a pool that is full or read-only.
	if m.serving == nil || v.store.Info().ReadOnly || m.pool.Stats().ReadOnlyCause != "" {
		return explain(drain(ctx, v.store, sink))
	}
	frozen, err := m.pool.StageSnapshot(name)
	if err != nil {
		return explain(err)
	}
	return explain(errors.Join(drain(ctx, frozen, sink), frozen.Abandon()))
}

func drain(ctx context.Context, store *dedup.Volume, sink extent.Sink) error {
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
	reader := patientReader{ctx, store}
	var start, end int64
	for {
		runStart, runEnd, err := store.NextData(end)
		if errors.Is(err, io.EOF) {
			return extent.Copy(cancellable, reader, start, end, buffer)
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
}

// A patientReader reads from the start of a block, and waits for a store only as
// long as its context lasts.
type patientReader struct {
	ctx    context.Context
	volume *dedup.Volume
}

func (r patientReader) ReadAt(p []byte, off int64) (int, error) {
	whole := len(p) &^ (dedup.BlockSize - 1)
	err := r.volume.ReadBlocks(r.ctx, p[:whole], off, nil)
	if err == nil && whole < len(p) {
		last := make([]byte, dedup.BlockSize)
		err = r.volume.ReadBlocks(r.ctx, last, off+int64(whole), nil)
		copy(p[whole:], last)
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}
