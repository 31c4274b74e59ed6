package dedup

import (
	"cmp"
	"errors"
	"slices"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/space"
)

// WriteCompact is WriteAt for content that is written once and in order, such as
// an image. It stores new blocks as the compactor would leave them.
func (v *Volume) WriteCompact(data []byte, off int64) (int, error) {
	p := v.pool
	if off < 0 || off%BlockSize != 0 || off > v.Info().Size-int64(len(data)) {
		return v.WriteAt(data, off)
	}
	if err := p.enter(); err != nil {
		return 0, err
	}
	defer p.users.Done()
	k, err := p.newPacker(space.Sequential)
	if err != nil {
		return 0, err
	}
	defer k.close()
	content, err := p.packBuffers.take()
	if err != nil {
		return 0, err
	}
	defer p.packBuffers.put(content)
	w := compactWriter{volume: v, packer: k, content: content}
	for part := range slices.Chunk(data, packBytes) {
		if err := w.write(part, off); err != nil {
			return 0, err
		}
		off += int64(len(part))
	}
	return len(data), nil
}

type compactWriter struct {
	volume  *Volume
	packer  *packer
	content []byte
}

// write stores the new blocks of a part itself. Zeros, duplicates, and all that
// it cannot afford take the path of any other write.
func (w *compactWriter) write(data []byte, off int64) error {
	v, p := w.volume, w.volume.pool
	items, at, err := w.novelItems(data)
	if err != nil {
		return err
	}
	var done [packBlocks]bool
	var stored int64
	_, err = w.packer.put(items, func(it *packItem) (bool, error) {
		i := at[it.Fingerprint]
		novel, err := p.novelLocked(it.Fingerprint)
		if err = cmp.Or(err, v.state.Permit(true, off+int64(len(data)))); err != nil || !novel {
			return false, err
		}
		err = v.storeLocked(core.LBN(off/BlockSize)+core.LBN(i), blocks.Block{Location: it.to, Fingerprint: it.Fingerprint, Flags: p.compactFlags()})
		if done[i] = err == nil; done[i] {
			stored++
		}
		return done[i], err
	})
	if v.count(Counters{BlocksWritten: stored, DiskWrites: min(stored, 1)}); err != nil && !errors.Is(err, ErrNoSpace) {
		return err
	}
	var rest []blockingCall
	for start := 0; start < len(data); start += BlockSize {
		if done[start/BlockSize] {
			continue
		}
		end := start
		for end < len(data) && !done[end/BlockSize] {
			end += BlockSize
		}
		run := data[start:min(end, len(data))]
		rest, start = append(rest, newCall(Request{Op: OpWrite, Offset: off + int64(start), Length: int64(len(run))}, run)), end
	}
	return v.doAll(rest)
}

// novelItems encodes the contents of data that the pool lacks. It also returns the
// block of data at which each content is first.
func (w *compactWriter) novelItems(data []byte) (items []packItem, at map[core.Fingerprint]int, err error) {
	p, count := w.volume.pool, len(data)/BlockSize
	contents, fps := make([]*[BlockSize]byte, 0, count), make([]core.Fingerprint, count)
	var places []int
	for i := range count {
		if block := data[i*BlockSize:][:BlockSize]; !core.IsZero(block) {
			contents, places = append(contents, (*[BlockSize]byte)(block)), append(places, i)
		}
	}
	p.meta.Fingerprints(fps, contents)
	items, at = make([]packItem, 0, len(places)), make(map[core.Fingerprint]int, len(places))
	for n, i := range places {
		fp := fps[n]
		if _, seen := at[fp]; seen {
			continue
		}
		var novel bool
		if err := p.meta.Do(func() (err error) { novel, err = p.novelLocked(fp); return err }); err != nil {
			return nil, nil, err
		}
		if at[fp] = i; novel {
			it, content := packItem{Block: blocks.Block{Fingerprint: fp}}, w.content[i*BlockSize:][:BlockSize]
			copy(content, contents[n][:])
			w.packer.encode(&it, content, p.compress)
			items = append(items, it)
		}
	}
	return items, at, nil
}

// novelLocked reports whether content is not in the pool, and a pack of it fits.
func (p *Pool) novelLocked(fp core.Fingerprint) (bool, error) {
	twin, _, err := p.meta.Blocks.Find(fp)
	damaged, errDamaged := p.meta.Blocks.FindDamaged(fp)
	return twin == 0 && damaged.ID == 0 && p.quota.free() > 2, cmp.Or(p.meta.FailureLocked(), err, errDamaged)
}

// compactFlags are those of a block that the compactor has no more use for.
func (p *Pool) compactFlags() blocks.Flags {
	if p.compress {
		return blocks.Placed | blocks.Tried
	}
	return blocks.Placed
}
