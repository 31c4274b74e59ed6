package store

import (
	"cmp"
	"context"
	"errors"
	"math/bits"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/format"
)

const (
	smallRequest = 256 << 10
	leastRequest = 32 << 10 // what a request counts as, which bounds their number
	maxGap       = 32 << 10 // unwanted bytes that are cheaper to read than to skip
	pageReach    = 64 << 10 // bytes of neighbouring pages that come along, on each side
)

var scratches = sync.Pool{New: func() any { return new(format.Scratch) }}

// buffers are pooled by the logarithm of their size.
var buffers [bits.UintSize]sync.Pool

// getBuffer returns a buffer with any content.
func getBuffer(size int) (buf []byte, release func()) {
	class := bits.Len(uint(size - 1))
	whole, ok := buffers[class].Get().(*[]byte)
	if !ok {
		whole = new(make([]byte, 1<<class))
	}
	return (*whole)[:size], func() { buffers[class].Put(whole) }
}

type frameLoad = lruEntry[packPart, []byte]

// readFrames calls deliver, from many goroutines, with each of some ascending
// frames, still compressed. Those that nobody has or is fetching are fetched in
// as few requests as their places allow.
func (r *packReader) readFrames(ctx context.Context, t *format.Table, frames []int, deliver func(frame int, compressed []byte) error) error {
	for len(frames) > 0 {
		var requests [][]*frameLoad
		var others []*frameLoad
		for _, frame := range frames {
			claim, mine := r.frames.claim(packPart{t.Name, frame})
			switch last := len(requests) - 1; {
			case !mine:
				others = append(others, claim)
			case last >= 0 && r.joins(t, requests[last], frame):
				requests[last] = append(requests[last], claim)
			default:
				requests = append(requests, []*frameLoad{claim})
			}
		}
		var group errgroup.Group
		for _, claims := range requests {
			group.Go(func() error { return r.fetchFrames(ctx, t, claims, deliver) })
		}
		frames = nil
		var err error
		for _, claim := range others {
			if err = claim.wait(ctx); err == nil && claim.loaded {
				err = deliver(claim.key.number, claim.value)
			} else {
				frames = append(frames, claim.key.number)
			}
			if err != nil {
				break
			}
		}
		if err := cmp.Or(group.Wait(), err); err != nil {
			return err
		}
	}
	return nil
}

func (r *packReader) joins(t *format.Table, request []*frameLoad, frame int) bool {
	first, last, next := t.Frames[request[0].key.number], t.Frames[request[len(request)-1].key.number], t.Frames[frame]
	return int(next.Offset)-last.End() <= maxGap && next.End()-int(first.Offset) <= r.maxRequest
}

// fetchFrames makes one request, and settles all the claims.
func (r *packReader) fetchFrames(ctx context.Context, t *format.Table, claims []*frameLoad, deliver func(int, []byte) error) error {
	defer func() {
		for _, claim := range claims {
			r.frames.settle(claim, nil, false)
		}
	}()
	from, to := int(t.Frames[claims[0].key.number].Offset), t.Frames[claims[len(claims)-1].key.number].End()
	allowance, weight := r.large, int64(max(to-from, leastRequest))
	if weight <= smallRequest {
		allowance = r.small
	}
	if allowance.Acquire(ctx, weight) != nil {
		return context.Cause(ctx)
	}
	defer allowance.Release(weight)
	buf, release := getBuffer(to - from)
	defer release()
	if err := r.readRange(ctx, t.Name, from, buf); err != nil {
		return err
	}
	for len(claims) > 0 {
		claim := claims[0]
		f := t.Frames[claim.key.number]
		compressed, err := t.OpenFrame(claim.key.number, buf[int(f.Offset)-from:f.End()-from])
		if err != nil {
			return damaged(t.Name.String(), err)
		}
		r.frames.settle(claim, compressed, true)
		claims[0], claims = nil, claims[1:] // or the caller's list would keep every frame alive
		if err := deliver(claim.key.number, compressed); err != nil {
			return err
		}
	}
	return nil
}

// expand calls use with the content of a frame, which it must not keep.
func (r *packReader) expand(t *format.Table, frame int, compressed []byte, use func(content []byte) error) error {
	scratch := scratches.Get().(*format.Scratch)
	defer scratches.Put(scratch)
	content, err := r.codec.Expand(t.Frames[frame], compressed, scratch)
	if err == nil {
		err = use(content)
	}
	return damaged(t.Name.String(), err)
}

// A blockRead is a block of a pack, and where its content goes.
type blockRead struct {
	ordinal format.Ordinal
	dst     []byte
	block   int64 // of the version that is being read
}

func (r *packReader) readBlocks(ctx context.Context, t *format.Table, reads []blockRead) error {
	byFrame := map[int][]blockRead{}
	var frames []int
	for _, w := range reads {
		frame, err := findBlock(t, w.ordinal)
		if err != nil {
			return err
		}
		if byFrame[frame] == nil {
			frames = append(frames, frame)
		}
		byFrame[frame] = append(byFrame[frame], w)
	}
	slices.Sort(frames)
	return r.readFrames(ctx, t, frames, func(frame int, compressed []byte) error {
		return r.expand(t, frame, compressed, func(content []byte) error {
			for _, w := range byFrame[frame] {
				copy(w.dst[:BlockSize], content[t.Frames[frame].Index(w.ordinal)*BlockSize:])
			}
			return nil
		})
	})
}

// page returns the page of a level at a location. A hole is a page of holes.
func (r *packReader) page(ctx context.Context, at format.Location, level int) (format.Page, error) {
	return r.pageBy(ctx, at, level, r.withTable)
}

func (r *packReader) pageBy(ctx context.Context, at format.Location, level int,
	withTable func(context.Context, format.PackID, func(*format.Table) error) error,
) (format.Page, error) {
	if at.IsHole() {
		return format.Page{Level: level}, nil
	}
	page, err := r.pages.get(ctx, at, func() (page format.Page, err error) {
		err = withTable(ctx, at.Pack, func(t *format.Table) error {
			page, err = r.fetchPage(ctx, t, at.Ordinal)
			return err
		})
		return page, err
	})
	if err == nil && page.Level != level {
		err = damaged(format.PackName{ID: at.Pack}.String(), format.ErrMalformed)
	}
	return page, err
}

// fetchPage brings the neighbouring pages along, which a walk will want next.
func (r *packReader) fetchPage(ctx context.Context, t *format.Table, o format.Ordinal) (page format.Page, err error) {
	frame, ok := t.Find(o)
	if !ok || !t.Frames[frame].IsPage() {
		return page, damaged(t.Name.String(), errThinned)
	}
	deliver := func(delivered int, compressed []byte) error {
		if delivered != frame {
			return nil
		}
		return r.expand(t, frame, compressed, func(content []byte) (err error) {
			page, err = format.ParsePage(content)
			return err
		})
	}
	if !r.frames.has(packPart{t.Name, frame}) {
		near := func(i int) bool {
			distance := t.Frames[i].Offset - t.Frames[frame].Offset
			return t.Frames[i].IsPage() && max(distance, -distance) <= pageReach
		}
		first := frame
		for first > 0 && near(first-1) {
			first--
		}
		var frames []int
		for i := first; i < len(t.Frames) && near(i); i++ {
			frames = append(frames, i)
		}
		// A damaged neighbour must not harm this page, which is then read alone.
		if err := r.readFrames(ctx, t, frames, deliver); !errors.Is(err, format.ErrForged) && !errors.Is(err, errCut) {
			return page, err
		}
	}
	err = r.readFrames(ctx, t, []int{frame}, deliver)
	return page, err
}
