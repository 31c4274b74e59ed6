package daemon

import (
	"context"
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/internal/control"
)

// Compact claims no name: the volume can be copied, resized or deleted meanwhile.
func (m *manager) Compact(ctx context.Context, name string, progress func(done, total int64)) (control.Compaction, error) {
	if name != "" {
		if _, err := m.find(name); err != nil {
			return control.Compaction{}, err
		}
	}
	m.mu.Lock()
	err := m.beginLocked()
	m.mu.Unlock()
	if err != nil {
		return control.Compaction{}, err
	}
	defer m.changes.Done()
	did, err := m.pool.Compact(ctx, name, progress)
	switch {
	case err == nil:
	case m.working.Err() == nil:
		return control.Compaction{}, explain(err)
	case m.serving != nil:
		return control.Compaction{}, fmt.Errorf("the daemon is stopping; %s", control.CompactAgain)
	default:
		return control.Compaction{}, m.whyStopped()
	}
	m.log.Info("compacted", zap.String("volume", name), zap.Int64("blocks_compacted", did.Blocks), zap.Int64("stored_bytes", did.StoredAfter))
	return control.Compaction{
		BlocksCompacted: did.Blocks, BytesCompacted: did.BytesWritten, StoredBytesBefore: did.StoredBefore, StoredBytes: did.StoredAfter,
	}, nil
}
