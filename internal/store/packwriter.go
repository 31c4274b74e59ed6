package store

import (
	"context"
	"sync"
	"sync/atomic"

	"vhost-dedup/internal/base/offheap"
	"vhost-dedup/internal/store/format"
)

// A packWriter gives blocks and pages their locations at once, and compresses
// and sends them behind. One goroutine calls it.
type packWriter struct {
	store   *Store
	born    format.Epoch
	fail    context.CancelCauseFunc
	buffers chan *[]byte // for the content of frames; their number bounds the compressors
	sending sync.WaitGroup
	sent    atomic.Int64

	pack  *openPack
	frame *[]byte // the last blocks of pack, not yet declared
	ours  map[format.PackID]*openPack
}

type openPack struct {
	*format.Packer
	arena   []byte
	filling sync.WaitGroup

	mu     sync.Mutex
	hashes []format.Hash // by ordinal, until the pack is in the store
}

func (s *Store) newPackWriter(born format.Epoch, fail context.CancelCauseFunc) *packWriter {
	w := &packWriter{store: s, born: born, fail: fail, buffers: make(chan *[]byte, 2*s.workers+1), ours: map[format.PackID]*openPack{}}
	for range cap(w.buffers) {
		w.buffers <- new([]byte)
	}
	return w
}

// takeArena waits until the budget has room for another pack.
func (s *Store) takeArena(ctx context.Context, size int) ([]byte, error) {
	if s.arenas.Acquire(ctx, 1) != nil {
		return nil, context.Cause(ctx)
	}
	arena, err := offheap.Make[byte](size)
	if err != nil {
		s.arenas.Release(1)
		return nil, err
	}
	offheap.PreferHugePages(arena)
	return arena, nil
}

func (s *Store) freeArena(arena []byte) {
	offheap.Free(arena)
	s.arenas.Release(1)
}

// unsentHash reports whether a pack is this writer's and, if it is still on its
// way, which block it has at a location.
func (w *packWriter) unsentHash(at format.Location) (hash format.Hash, ours bool) {
	pack := w.ours[at.Pack]
	if pack == nil {
		return hash, false
	}
	pack.mu.Lock()
	defer pack.mu.Unlock()
	if int(at.Ordinal) < len(pack.hashes) {
		hash = pack.hashes[at.Ordinal]
	}
	return hash, pack.hashes == nil || hash != format.Hash{}
}

func (w *packWriter) next() format.Location {
	return format.Location{Pack: w.pack.Name.ID, Ordinal: format.Ordinal(len(w.pack.hashes))}
}

// beginFrame finds room for a frame, in a new pack if need be.
func (w *packWriter) beginFrame(ctx context.Context) error {
	if w.pack != nil && !w.pack.HasRoom(w.next().Ordinal) {
		w.sendPack(ctx)
	}
	if w.pack == nil {
		arena, err := w.store.takeArena(ctx, w.store.packSize)
		if err != nil {
			return err
		}
		name := format.PackName{ID: format.NewPackID(w.born)}
		w.pack = &openPack{Packer: w.store.keys.NewPacker(name, arena), arena: arena}
		w.ours[name.ID] = w.pack
	}
	w.frame = <-w.buffers
	*w.frame = (*w.frame)[:0]
	return nil
}

func (w *packWriter) addBlock(ctx context.Context, hash format.Hash, block []byte) (format.Location, error) {
	if w.frame == nil {
		if err := w.beginFrame(ctx); err != nil {
			return format.Location{}, err
		}
	}
	at := w.next()
	w.pack.hashes = append(w.pack.hashes, hash)
	if *w.frame = append(*w.frame, block...); len(*w.frame) == format.FrameBlocks*BlockSize {
		w.endBlocks()
	}
	return at, nil
}

func (w *packWriter) addPage(ctx context.Context, page format.Page) (format.Location, error) {
	w.endBlocks()
	if err := w.beginFrame(ctx); err != nil {
		return format.Location{}, err
	}
	at := w.next()
	w.pack.hashes = append(w.pack.hashes, format.Hash{})
	*w.frame = append(*w.frame, page.Encode()...)
	w.compress(w.pack.Declare(at.Ordinal, 0, nil))
	w.store.packReader.pages.put(at, page) // for the next push
	return at, nil
}

func (w *packWriter) endBlocks() {
	if w.frame != nil {
		count := len(*w.frame) / BlockSize
		first := len(w.pack.hashes) - count
		w.compress(w.pack.Declare(format.Ordinal(first), uint16(1<<count-1), w.pack.hashes[first:]))
	}
}

func (w *packWriter) compress(frame int) {
	pack, content := w.pack, w.frame
	w.frame = nil
	pack.filling.Go(func() {
		scratch := scratches.Get().(*format.Scratch)
		pack.Fill(frame, w.store.codec.Compress(*content, scratch))
		scratches.Put(scratch)
		w.buffers <- content
	})
}

func (w *packWriter) sendPack(ctx context.Context) {
	s, pack := w.store, w.pack
	w.pack = nil
	w.sending.Go(func() {
		defer s.freeArena(pack.arena)
		pack.filling.Wait()
		size, err := s.createPack(ctx, pack.Packer)
		if err != nil {
			w.fail(err)
			return
		}
		w.sent.Add(size)
		s.markIndexed(pack.Name)
		pack.mu.Lock()
		defer pack.mu.Unlock()
		pack.Packer, pack.hashes = nil, nil
	})
}

// createPack writes a pack whose frames are all filled, and caches its table.
func (s *Store) createPack(ctx context.Context, packer *format.Packer) (size int64, err error) {
	parts := packer.Finish()
	if err := s.objects.Create(ctx, packer.Name.String(), parts...); err != nil {
		return 0, err
	}
	s.packReader.dir.keep(packer.Name, parts[0])
	for _, part := range parts {
		size += int64(len(part))
	}
	return size, nil
}

// finish sends what is left, unless ctx has ended, and waits for all goroutines.
func (w *packWriter) finish(ctx context.Context) {
	if w.pack != nil {
		w.endBlocks()
		w.sendPack(ctx)
	}
	w.sending.Wait()
}
