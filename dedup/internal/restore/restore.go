// Package restore fetches from backups what a repair would otherwise give up.
package restore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/bulk"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/fill"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/volume"
)

// pieceBytes is the most that a fill.Remote reads at once.
const pieceBytes = 1 << 20

// Parts are those of a pool that is open, and that nothing else uses.
type Parts struct {
	Volumes *volume.Set
	Bulk    bulk.IO
	Remotes fill.Remotes
}

// Fetch returns as much of a backup as it could get, in a volume that the pool's next start removes.
// The error says why that is not all. It goes on past damage, and does not wait out an outage.
func (p Parts) Fetch(ctx context.Context, wanted check.Backup) (got check.Backup, err error) {
	kept := wanted.Kept
	remote, err := p.Remotes.Open(ctx, kept.Ref)
	if !kept.Pinned { // opening may have pinned it
		defer func() { _ = p.Remotes.Unpin(ctx, kept.Ref) }() // one that stays only keeps space in the store
	}
	if err != nil {
		return got, err
	}
	name := fmt.Sprintf("restore-%d-%x", kept.ID, time.Now().UnixNano())
	into, err := p.Volumes.CreateOne(journal.Record{Name: name, Size: kept.Size, Flags: uint16(catalog.Staged)}, nil)
	if err != nil {
		return got, err
	}
	f := fetch{Parts: p, remote: remote, into: into, buffer: make([]byte, pieceBytes)}
	for _, r := range wanted.Ranges {
		for at, end := r.Offset, r.Offset+r.Length; at < end && err == nil; {
			at, err = f.next(ctx, at, end)
		}
	}
	return check.Backup{Kept: kept, Ranges: f.got, Into: into.ID}, cmp.Or(err, f.damage)
}

type fetch struct {
	Parts
	remote fill.Remote
	into   *volume.Volume
	buffer []byte

	dataEnd int64 // of the last run that is no hole
	got     []core.Range
	damage  error // the first
}

// next takes a hole or a piece, and returns where to go on.
func (f *fetch) next(ctx context.Context, at, end int64) (int64, error) {
	if at >= f.dataEnd {
		start, dataEnd, err := f.remote.NextData(ctx, at)
		switch {
		case errors.Is(err, core.ErrDamaged): // the read tells how much that costs
		case err != nil:
			return at, err
		case start > at:
			f.note(at, min(start, end))
			return min(start, end), nil
		default:
			f.dataEnd = dataEnd
		}
	}
	end = min(end, at-at%pieceBytes+pieceBytes)
	piece := f.buffer[:end-at]
	err := f.remote.ReadAt(ctx, piece, at)
	if err != nil && !errors.Is(err, core.ErrDamaged) {
		return at, err
	}
	var lost []core.Range
	if f.damage = cmp.Or(f.damage, err); err != nil {
		located, ok := errors.AsType[*fill.RemoteDamageError](err)
		if !ok {
			return end, nil
		}
		lost = located.Lost
	}
	from := at
	for _, r := range append(lost[:len(lost):len(lost)], core.Range{Offset: end}) {
		if to := min(r.Offset, end); from < to {
			if err := f.Bulk.Write(f.into, piece[from-at:to-at], from); err != nil {
				return at, err
			}
			f.note(from, to)
		}
		from = max(from, r.Offset+r.Length)
	}
	return from, nil
}

func (f *fetch) note(from, to int64) {
	if last := len(f.got) - 1; last >= 0 && f.got[last].Offset+f.got[last].Length == from {
		f.got[last].Length += to - from
	} else {
		f.got = append(f.got, core.Range{Offset: from, Length: to - from})
	}
}
