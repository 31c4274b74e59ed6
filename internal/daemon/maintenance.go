package daemon

import (
	"context"
	"fmt"
	"path/filepath"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/layout"
)

// runJob is for long work that claims no name: volumes can be copied, resized or
// deleted meanwhile. The remedy is for one that a stopping daemon cuts short.
func runJob[T any](m *manager, remedy string, work func() (T, error)) (result T, err error) {
	m.mu.Lock()
	err = m.beginLocked()
	m.mu.Unlock()
	if err != nil {
		return result, err
	}
	defer m.changes.Done()
	switch result, err = work(); {
	case err == nil || m.working.Err() == nil:
		return result, err
	case m.serving != nil:
		return result, fmt.Errorf("the daemon is stopping; %s", remedy)
	default:
		return result, m.whyStopped()
	}
}

func (m *manager) Compact(ctx context.Context, name string, progress control.Progress) (control.Compaction, error) {
	if name != "" {
		if _, err := m.lookUp(name); err != nil {
			return control.Compaction{}, err
		}
	}
	return runJob(m, control.CompactAgain, func() (control.Compaction, error) {
		did, err := m.pool.Compact(ctx, name, progress)
		if err != nil {
			return control.Compaction{}, advice.Explain(err)
		}
		m.log.Info("compacted", zap.String("volume", name), zap.Int64("blocks_compacted", did.Blocks), zap.Int64("stored_bytes", did.StoredAfter))
		return control.Compaction{
			BlocksCompacted: did.Blocks, BytesCompacted: did.BytesWritten, StoredBytesBefore: did.StoredBefore, StoredBytes: did.StoredAfter,
		}, nil
	})
}

func (m *manager) Scrub(ctx context.Context, progress control.Progress) (control.Findings, error) {
	return runJob(m, control.ScrubAgain, func() (control.Findings, error) {
		report, unasked, err := m.stores.Scrub(ctx, dedup.ScrubOptions{Borrow: m.borrow, Progress: progress})
		if err != nil {
			return control.Findings{}, advice.Explain(err)
		}
		last, level := m.pool.Stats().LastScrub, zap.InfoLevel
		if last.Repaired+last.Damaged > 0 {
			level = zap.WarnLevel
		}
		m.log.Log(level, "scrubbed", zap.Int64("blocks", report.Blocks), zap.Int64("repaired", last.Repaired), zap.Int64("damaged", last.Damaged))
		found := findings(report)
		found.UnreachableStores = unasked
		return found, nil
	})
}

// borrow asks on behalf of each volume in turn, since only a private one can get
// its own guest's pages.
func (m *manager) borrow(fp dedup.Fingerprint, block []byte) bool {
	for v := range m.volumes.opened() {
		if v.lender.Borrow(fp, block) {
			return true
		}
	}
	return false
}

func findings(r dedup.CheckReport) control.Findings {
	f := control.Findings{
		Clean: r.Clean(), Blocks: r.Blocks, Damaged: []control.Damage{}, Lost: r.Lost,
		Problems: append([]string{}, r.Problems...), Repaired: append([]string{}, r.Repaired...),
	}
	for _, d := range r.Damaged {
		f.Damaged = append(f.Damaged, control.Damage(d))
	}
	return f
}

func (m *manager) MoveData(ctx context.Context, move control.Move, progress control.Progress) (control.Moved, error) {
	if !filepath.IsAbs(move.Path) {
		return control.Moved{}, fault.Invalid.Errorf("the data's new path %q is not absolute", move.Path)
	}
	// A service's private /tmp is deleted when it stops, and the data would go with it.
	if dir := filepath.Dir(move.Path); move.Directory != "" && move.Directory != control.DirectoryID(dir) {
		return control.Moved{}, fault.Invalid.Errorf("the daemon does not see the same %s as this command; choose a place that its confinement lets it see", dir)
	}
	if err := layout.RefuseAsDestination(m.layout.Pool, move.Path); err != nil {
		return control.Moved{}, err
	}
	return runJob(m, control.MoveAgain, func() (control.Moved, error) {
		did, err := m.pool.MoveData(ctx, move.Path, dedup.MoveOptions{Force: move.Force, Salvage: move.Salvage, Progress: progress})
		if err != nil {
			return control.Moved{}, advice.Move(err)
		}
		m.log.Info("moved the data", zap.String("from", did.From), zap.String("to", did.To), zap.Int64("bytes_copied", did.BytesCopied))
		return control.Moved{From: did.From, To: did.To, BytesCopied: did.BytesCopied, Removed: did.Removed, Damaged: did.Damaged}, nil
	})
}
