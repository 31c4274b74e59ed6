package dedup

import (
	"context"
	"strings"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/volume"
)

// Hurry is BeginShutdown.
//
// Deprecated: Use BeginShutdown.
func (p *Pool) Hurry() { p.BeginShutdown() }

// Hush is PauseBackground.
//
// Deprecated: Use PauseBackground.
func (p *Pool) Hush(d time.Duration) { p.PauseBackground(d) }

// Charge counts memory that the caller uses on the pool's behalf against
// Options.Memory, until it is given back. The caches shrink to make room.
// Both calls do nothing once the pool is closing.
//
// Deprecated: It exists only for the daemon.
func (p *Pool) Charge(bytes int64) (giveBack func()) {
	undo, err := whileOpen(p, func() (func(), error) { return p.budget.Take(bytes), nil })
	return func() {
		if err == nil {
			_ = p.do(func() error { undo(); return nil })
		}
	}
}

// SwapBase is SetBase in constant time. The former base keeps its space until FreeBases.
//
// Deprecated: It exists only for the daemon. Use SetBase.
func (v *Volume) SwapBase(snapshot *Volume, ref string) error {
	return v.inner.SwapBase(snapshot.inner, ref)
}

// FreeBases frees the bases that SwapBase has left. So does the next Open.
//
// Deprecated: It exists only for the daemon.
func (p *Pool) FreeBases() error { return p.volumes.Collect(background.Deferrable) }

// GatherBlocks is ReadBlocks for several ranges, which lie end to end in data. The
// disk gets them all at once.
//
// Deprecated: It exists only for the daemon. Use ReadBlocks.
func (v *Volume) GatherBlocks(ctx context.Context, data []byte, ranges []Range, fps []Fingerprint) error {
	return v.pool.bulk.Gather(ctx, v.inner, data, ranges, fps)
}

// ReadStored fills a block with the content that has this fingerprint, verified,
// and reports whether it could. The index may have forgotten a block that is stored.
//
// Deprecated: It exists only for the daemon.
func (p *Pool) ReadStored(fp Fingerprint, block []byte) bool {
	found, _ := whileOpen(p, func() (bool, error) { return len(block) == BlockSize && p.store.ReadByContent(fp, block), nil })
	return found
}

// SetImported durably notes that the content comes from an image. Its name may
// be empty, and is cut to 64 bytes.
//
// Deprecated: It exists only for the daemon.
func (v *Volume) SetImported(image string) error {
	image = strings.ToValidUTF8(image[:min(len(image), catalog.MaxNameLength)], "")
	return v.inner.Amend(journal.Record{Kind: journal.Import, Name: image}, volume.Always)
}

// Sequence is higher for each volume that the pool makes, and so orders those of one second.
//
// Deprecated: It exists only for the daemon.
func (v *Volume) Sequence() uint64 { return uint64(v.inner.ID) }
