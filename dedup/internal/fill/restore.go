package fill

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/volume"
)

// unpinTimeout bounds the release of a restore's pin. One that stays only keeps space in the store.
const unpinTimeout = 5 * time.Second

// Restore fetches ranges of a kept volume's version for a repair, into a volume that the pool's next start
// removes. It returns those that it got, and why that is not all. It goes on past damage, and does not wait
// out an outage. Nothing else may use the pool.
func (l *Filler) Restore(ctx context.Context, kept catalog.Volume, wanted []core.Range) (_ core.VolumeID, got []core.Range, _ error) {
	remote, err := l.remotes.Open(ctx, kept.Ref)
	if !kept.Pinned { // opening may have pinned it
		defer func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), unpinTimeout)
			defer cancel()
			_ = l.remotes.Unpin(ctx, kept.Ref)
		}()
	}
	if err != nil {
		return 0, nil, err
	}
	name := fmt.Sprintf("restore-%d-%x", kept.ID, time.Now().UnixNano())
	into, err := l.volumes.CreateOne(journal.Record{Name: name, Size: kept.Size, Flags: uint16(catalog.Staged)}, nil)
	if err != nil {
		return 0, nil, err
	}
	f := restoration{Filler: l, remote: remote, into: into, buffer: make([]byte, pieceBlocks*core.BlockSize)}
	for _, r := range wanted {
		for at, end := r.Offset, r.Offset+r.Length; at < end && err == nil; {
			at, err = f.next(ctx, at, end)
		}
	}
	return into.ID, f.got, cmp.Or(err, f.damage)
}

type restoration struct {
	*Filler
	remote Remote
	into   *volume.Volume
	buffer []byte

	dataEnd int64 // of the last run that is no hole
	got     []core.Range
	damage  error // the first
}

// next takes a hole or a piece, and returns where to go on.
func (f *restoration) next(ctx context.Context, at, end int64) (int64, error) {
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
	size := int64(len(f.buffer))
	end = min(end, at-at%size+size)
	piece := f.buffer[:end-at]
	err := f.remote.ReadAt(ctx, piece, at)
	if err != nil && !errors.Is(err, core.ErrDamaged) {
		return at, err
	}
	span := core.Span{Lo: core.BlockOf(at), Hi: core.BlockAfter(end)}
	lost := lostWithin(err, span)
	if f.damage = cmp.Or(f.damage, err); err != nil && len(lost) == 0 { // any of it may be wrong
		return end, nil
	}
	return end, eachSound(span, lost, func(part core.Span) error {
		r := part.Bytes(end)
		err := f.Write(f.into, piece[r.Offset-at:][:r.Length], r.Offset)
		if err == nil {
			f.note(r.Offset, r.Offset+r.Length)
		}
		return err
	})
}

func (f *restoration) note(from, to int64) {
	if last := len(f.got) - 1; last >= 0 && f.got[last].Offset+f.got[last].Length == from {
		f.got[last].Length += to - from
	} else {
		f.got = append(f.got, core.Range{Offset: from, Length: to - from})
	}
}
