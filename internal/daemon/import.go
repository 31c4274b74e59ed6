package daemon

import (
	"context"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
)

func (m *manager) Import(ctx context.Context, spec control.Spec, content extent.Source) (control.Volume, error) {
	return m.add(asJob(ctx, "imported"), spec, func() (*dedup.Volume, error) {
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
