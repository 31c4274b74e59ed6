package bulk

import (
	"cmp"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/blockstore"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/volume"
)

// Write is dedup.Volume.WriteCompact.
func (b IO) Write(v *volume.Volume, data []byte, off int64) error {
	if off < 0 || off%core.BlockSize != 0 || off > v.Current().Size-int64(len(data)) {
		return b.Run(b.Scheduler.Serving(), v, []ioqueue.Call{writeCall(data, off)})
	}
	k, err := b.Store.NewPacker(space.Sequential)
	if err != nil {
		return err
	}
	defer k.Close()
	content, err := b.Store.Buffers.Take()
	if err != nil {
		return err
	}
	defer b.Store.Buffers.Put(content)
	w := writer{IO: b, volume: v, packer: k, content: content}
	for part := range slices.Chunk(data, blockstore.PackBytes) {
		if err := w.write(part, off); err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

func writeCall(data []byte, off int64) ioqueue.Call {
	return ioqueue.Call{Op: ioqueue.OpWrite, Offset: off, Length: int64(len(data)), Data: data}
}

type writer struct {
	IO
	volume  *volume.Volume
	packer  *blockstore.Packer
	content []byte
}

// write stores the new blocks of a part itself. Zeros, duplicates, and all that
// it cannot afford take the path of any other write.
func (w *writer) write(data []byte, off int64) error {
	items, at, err := w.newItems(data)
	if err != nil {
		return err
	}
	var done [blockstore.PackBlocks]bool
	var stored int64
	_, err = w.packer.Put(items, func(tx *ledger.Tx, it *blockstore.PackItem) (bool, error) {
		i, state := at[it.Fingerprint], w.volume.State(tx)
		isNew, err := w.isNew(tx, it.Fingerprint)
		if err = cmp.Or(err, state.Permit(true, off+int64(len(data)))); err != nil || !isNew {
			return false, err
		}
		err = tx.Store(state, core.BlockOf(off)+core.LBN(i), blocks.Block{Location: it.To, Fingerprint: it.Fingerprint, Flags: w.Store.CompactFlags()})
		if done[i] = err == nil; done[i] {
			stored++
		}
		return done[i], err
	})
	if w.volume.Meter.Add(core.Counters{BlocksWritten: stored, DiskWrites: min(stored, 1)}); err != nil && !errors.Is(err, core.ErrNoSpace) {
		return err
	}
	var rest []ioqueue.Call
	for start := 0; start < len(data); start += core.BlockSize {
		if done[start/core.BlockSize] {
			continue
		}
		end := start
		for end < len(data) && !done[end/core.BlockSize] {
			end += core.BlockSize
		}
		rest, start = append(rest, writeCall(data[start:min(end, len(data))], off+int64(start))), end
	}
	return w.Run(w.Scheduler.Serving(), w.volume, rest)
}

// newItems encodes the contents of data that the pool lacks. It also returns the
// block of data at which each content is first.
func (w *writer) newItems(data []byte) (items []blockstore.PackItem, at map[core.Fingerprint]int, err error) {
	count := len(data) / core.BlockSize
	contents, fps := make([]*[core.BlockSize]byte, 0, count), make([]core.Fingerprint, count)
	var places []int
	for i := range count {
		if block := data[i*core.BlockSize:][:core.BlockSize]; !core.IsZero(block) {
			contents, places = append(contents, (*[core.BlockSize]byte)(block)), append(places, i)
		}
	}
	w.Store.Fingerprints(fps, contents)
	items, at = make([]blockstore.PackItem, 0, len(places)), make(map[core.Fingerprint]int, len(places))
	for n, i := range places {
		fp := fps[n]
		if _, seen := at[fp]; seen {
			continue
		}
		var isNew bool
		if err := w.Ledger.Do(func(tx *ledger.Tx) (err error) { isNew, err = w.isNew(tx, fp); return err }); err != nil {
			return nil, nil, err
		}
		if at[fp] = i; isNew {
			content := w.content[i*core.BlockSize:][:core.BlockSize]
			copy(content, contents[n][:])
			items = append(items, w.packer.Encode(blocks.Block{Fingerprint: fp}, content, w.Store.Compresses()))
		}
	}
	return items, at, nil
}

// isNew reports whether content is not in the pool, and a pack of it fits.
func (w *writer) isNew(tx *ledger.Tx, fp core.Fingerprint) (bool, error) {
	stored, _, err := tx.Blocks.Find(fp)
	damaged, errDamaged := tx.Blocks.FindDamaged(fp)
	return stored == 0 && damaged.ID == 0 && w.Quota.Free(tx) > 2, cmp.Or(tx.Failure(), err, errDamaged)
}
