package blocktrace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"vhost-dedup/internal/testkit/frontend"
)

// The trace events of QEMU that a log must have. None names a flush: that is a
// request which is popped with a header and a status and nothing else.
const (
	eventPop      = "virtqueue_pop"
	eventRead     = "virtio_blk_handle_read"
	eventWrite    = "virtio_blk_handle_write"
	eventComplete = "virtio_blk_req_complete"
)

// batchGap is the longest time between two requests of one batch.
const batchGap = 200 * time.Microsecond

// A logged request is one that a virtio device has popped.
type logged struct {
	Request
	known  bool   // it is a read, a write or a flush
	device string // empty unless a virtio-blk device completed it
}

// An event is the start or the completion of a request.
type event struct {
	at        time.Duration
	request   *logged
	completes bool
}

type logParser struct {
	events   []event
	inFlight map[string]*logged // by their address in QEMU
	written  string             // the device that was written to
}

// parseLog returns the requests, without their Data, of the one disk that was
// written to. It leaves out those that had not completed when the log ended.
func parseLog(log io.Reader) (Trace, error) {
	p := logParser{inFlight: map[string]*logged{}}
	lines := bufio.NewScanner(log)
	for n := 1; lines.Scan(); n++ {
		if err := p.parseLine(lines.Text()); err != nil {
			return nil, fmt.Errorf("line %d, %q: %w", n, lines.Text(), err)
		}
	}
	if err := lines.Err(); err != nil {
		return nil, err
	}
	if p.written == "" {
		return nil, errors.New("the guest wrote to no disk")
	}
	return p.trace(), nil
}

func (p *logParser) parseLine(line string) error {
	stamp, rest, _ := strings.Cut(line, ":")
	name, args, _ := strings.Cut(rest, " ")
	var thread, seconds, microseconds int64
	if _, err := fmt.Sscanf(stamp, "%d@%d.%d", &thread, &seconds, &microseconds); err != nil {
		return fmt.Errorf("no timestamp: %w", err)
	}
	at := time.Duration(seconds)*time.Second + time.Duration(microseconds)*time.Microsecond
	switch name {
	case eventPop:
		return p.pop(at, args)
	case eventRead:
		return p.transfer(frontend.Read, args)
	case eventWrite:
		return p.transfer(frontend.Write, args)
	case eventComplete:
		return p.complete(at, args)
	}
	return errors.New("unknown event")
}

func (p *logParser) pop(at time.Duration, args string) error {
	var queue, address string
	var in, out int
	if _, err := fmt.Sscanf(args, "vq %s elem %s in_num %d out_num %d", &queue, &address, &in, &out); err != nil {
		return err
	}
	r := &logged{Request: Request{Type: frontend.Flush}, known: in == 1 && out == 1}
	p.inFlight[address] = r
	p.events = append(p.events, event{at: at, request: r})
	return nil
}

var errNotPopped = errors.New("no such request is in flight")

func (p *logParser) transfer(kind frontend.Type, args string) error {
	var device, address string
	var sector, sectors int64
	if _, err := fmt.Sscanf(args, "vdev %s req %s sector %d nsectors %d", &device, &address, &sector, &sectors); err != nil {
		return err
	}
	r := p.inFlight[address]
	if r == nil {
		return errNotPopped
	}
	r.known, r.Request = true, Request{Type: kind, Offset: sector * frontend.SectorSize, Length: int(sectors) * frontend.SectorSize}
	if kind == frontend.Read {
		return nil
	}
	if p.written != "" && p.written != device {
		return errors.New("the guest wrote to a second disk")
	}
	if r.Offset%blockSize != 0 || r.Length%blockSize != 0 {
		return errors.New("the guest wrote part of a block, which cannot be replayed")
	}
	p.written = device
	return nil
}

func (p *logParser) complete(at time.Duration, args string) error {
	var device, address string
	var status frontend.Status
	if _, err := fmt.Sscanf(args, "vdev %s req %s status %d", &device, &address, &status); err != nil {
		return err
	}
	r := p.inFlight[address]
	if r == nil {
		return errNotPopped
	}
	delete(p.inFlight, address)
	r.device = device
	p.events = append(p.events, event{at: at, request: r, completes: true})
	return status.Err()
}

func (p *logParser) trace() Trace {
	var t Trace
	var last event
	index := map[*logged]int{}
	for _, e := range p.events {
		if !e.request.known || e.request.device != p.written {
			continue
		}
		if e.completes {
			t[index[e.request]].DoneBefore = len(t)
		} else {
			r := e.request.Request
			if gap := e.at - last.at; last.completes || len(t) > 0 && gap > batchGap {
				r.Think = gap
			}
			index[e.request], t = len(t), append(t, r)
		}
		last = e
	}
	return t
}
