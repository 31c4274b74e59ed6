package blocktrace

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"vhost-dedup/internal/testkit/frontend"
)

// QueueSize is that of the recorded guests' virtqueue, and so the most requests in flight.
const QueueSize = 256

// shortestSleep is how much time to think is gathered, since a timer is no finer.
const shortestSleep = time.Millisecond

// Queue is what a replay needs of a frontend.Queue.
type Queue interface {
	Submit(tag int, r frontend.Request) error
	Kick() error
	Next() (tag int, status frontend.Status, err error)
}

// Replay makes vm's requests in their order, and verifies all that it reads.
// A request waits for those that had completed before it in the recording, and
// for no others. The pauses between requests are scaled to add up to think.
//
// pages is the guest's page cache. Each request takes the pages that were used
// longest ago, and its data stays there for others to borrow until then.
func (vm VM) Replay(ctx context.Context, q Queue, pages frontend.Buffer, think time.Duration) error {
	p := &player{
		vm: vm, queue: q, pages: pages, scratch: make([]byte, blockSize),
		lastWrite: map[int64]int{}, latestWrite: map[int64]int{},
	}
	for i, r := range vm.Trace {
		for n, end := r.blocks(); r.Type == frontend.Write && n < end; n++ {
			p.lastWrite[n] = i
		}
	}
	if err := p.play(ctx, float64(think)/float64(max(vm.Trace.thinkTime(), 1))); err != nil {
		return fmt.Errorf("blocktrace: VM %d: %w", vm.id, err)
	}
	return nil
}

type player struct {
	vm       VM
	queue    Queue
	pages    frontend.Buffer
	nextByte int // of pages
	inFlight []inFlight
	scratch  []byte
	// By block, the request that writes it last of the whole trace, and of those made so far.
	lastWrite, latestWrite map[int64]int
}

type inFlight struct {
	index int
	data  frontend.Buffer
}

func (p *player) play(ctx context.Context, thinkScale float64) error {
	var owed time.Duration
	for i, r := range p.vm.Trace {
		if err := ctx.Err(); err != nil {
			return err
		}
		data, err := p.takePages(r.Length)
		if err != nil {
			return err
		}
		err = p.await(func(f inFlight) bool { return p.vm.Trace[f.index].DoneBefore <= i || overlap(f.data, data) })
		if err != nil {
			return err
		}
		if owed += time.Duration(float64(r.Think) * thinkScale); r.Think > 0 {
			if err := p.queue.Kick(); err != nil {
				return err
			}
			if start := time.Now(); owed >= shortestSleep {
				time.Sleep(owed)
				owed -= time.Since(start)
			}
		}
		if err := p.submit(i, data); err != nil {
			return err
		}
	}
	return p.await(func(inFlight) bool { return true })
}

func (p *player) takePages(length int) (frontend.Buffer, error) {
	size := (length + blockSize - 1) / blockSize * blockSize
	if size > len(p.pages.Bytes) {
		return frontend.Buffer{}, fmt.Errorf("a request of %d bytes does not fit a page cache of %d", length, len(p.pages.Bytes))
	}
	if p.nextByte+size > len(p.pages.Bytes) {
		p.nextByte = 0
	}
	p.nextByte += size
	return p.pages.Slice(p.nextByte-size, length), nil
}

func overlap(a, b frontend.Buffer) bool {
	return max(a.Address, b.Address) < min(a.Address+uint64(len(a.Bytes)), b.Address+uint64(len(b.Bytes)))
}

func (p *player) submit(i int, data frontend.Buffer) error {
	r := p.vm.Trace[i]
	for n, end := r.blocks(); r.Type == frontend.Write && n < end; n++ {
		p.vm.fillWritten(data.Bytes[n*blockSize-r.Offset:][:blockSize], i, n, p.lastWrite[n] == i)
		p.latestWrite[n] = i
	}
	p.inFlight = append(p.inFlight, inFlight{i, data})
	return p.queue.Submit(i, frontend.Request{Type: r.Type, Offset: r.Offset, Data: data})
}

// await takes completions until no request in flight is needed.
func (p *player) await(needed func(inFlight) bool) error {
	for slices.ContainsFunc(p.inFlight, needed) {
		if err := p.queue.Kick(); err != nil {
			return err
		}
		i, status, err := p.queue.Next()
		if err != nil {
			return err
		}
		at := slices.IndexFunc(p.inFlight, func(f inFlight) bool { return f.index == i })
		r, data := p.vm.Trace[i], p.inFlight[at].data
		p.inFlight = slices.Delete(p.inFlight, at, at+1)
		if err = status.Err(); err == nil && r.Type == frontend.Read {
			err = p.verify(r.Offset, data.Bytes)
		}
		if err != nil {
			return fmt.Errorf("request %d: %w", i, err)
		}
	}
	return nil
}

// verify relies on a guest never writing a block while it reads it.
func (p *player) verify(offset int64, got []byte) error {
	for len(got) > 0 {
		want := p.content(offset / blockSize)[offset%blockSize:]
		n := min(len(want), len(got))
		if !bytes.Equal(got[:n], want[:n]) {
			return fmt.Errorf("block %d has the wrong content", offset/blockSize)
		}
		offset, got = offset+int64(n), got[n:]
	}
	return nil
}

// content returns what block n holds now. It is valid until the next call.
func (p *player) content(n int64) []byte {
	i, written := p.latestWrite[n]
	if !written {
		return p.vm.installed(n, p.scratch)
	}
	p.vm.fillWritten(p.scratch, i, n, p.lastWrite[n] == i)
	return p.scratch
}
