package frontend

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

// featureLogAll is set while the back end must log what it writes.
const featureLogAll Features = 1 << 26

// A Log is a dirty log: a bit for each page of guest addresses.
type Log struct {
	*RAM
	Size int // in bytes, as the back end is told
}

// NewLog returns a log that is just large enough for the disk.
func (d *Disk) NewLog() (*Log, error) {
	size := roundUp(int(d.Control.Address)+len(d.Control.Bytes), 64*PageSize) / PageSize / 8
	file, err := newRAM(0, size)
	return &Log{file, size}, err
}

// Take clears the marks on memory, and returns the numbers in it of the pages
// that had one.
func (l *Log) Take(memory *RAM) (pages []int) {
	first, count := int(memory.Address/PageSize), len(memory.Bytes)/PageSize
	for base := 0; base < count; base += 32 {
		for marks := word(l.Buffer, (first+base)/8).Swap(0); marks != 0; marks &= marks - 1 {
			pages = append(pages, base+bits.TrailingZeros32(marks))
		}
	}
	return pages
}

// SetLog names the log, and leaves logging on or off.
func (c *Conn) SetLog(l *Log) error {
	_, err := c.setLog(l)
	return err
}

func (c *Conn) setLog(l *Log) (reply []byte, err error) {
	reply, _, err = c.exchange(SetLogBase, FlagVersion, Pack(uint64(l.Size), uint64(0)), l.fd)
	return reply, err
}

func (d *Disk) shareLog() error {
	reply, err := d.conn.setLog(d.log)
	if err == nil && d.options.CloudHypervisor && (len(reply) != 16 || le.Uint64(reply) == 0) {
		return fmt.Errorf("the reply %x does not describe a log", reply)
	}
	return err
}

// Log switches logging on under running rings as QEMU does, or off for nil. It
// stays so on later connections.
func (d *Disk) Log(l *Log) error {
	if d.log = l; l != nil {
		if err := d.shareLog(); err != nil {
			return err
		}
	}
	err := d.setFeatures()
	for _, q := range d.Queues {
		err = errors.Join(err, q.setAddresses())
	}
	return err
}

func (d *Disk) setFeatures() error {
	if d.log != nil {
		return d.conn.Set(SetFeatures, Pack(d.Features|featureLogAll))
	}
	return d.conn.Set(SetFeatures, Pack(d.Features))
}

// Pause stops all rings, as QEMU does when its VM stops.
func (d *Disk) Pause() (err error) {
	for _, q := range d.Queues {
		err = errors.Join(err, q.Enable(false))
	}
	if d.options.Stopped, d.disabled = true, d.options.CloudHypervisor; d.disabled {
		return err
	}
	for _, q := range d.Queues {
		_, stopErr := q.Stop()
		err = errors.Join(err, stopErr)
	}
	return err
}

// Resume starts a disk that is stopped, in QEMU's order: every ring, then any
// log, and only then the enabling.
func (d *Disk) Resume() error {
	var steps []func() error
	if !d.disabled {
		steps = d.setUpSteps()
	}
	d.options.Stopped, d.disabled = false, false
	for _, q := range d.Queues {
		steps = append(steps, q.enableIfNeeded)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) setUpSteps() []func() error {
	steps := []func() error{d.setFeatures}
	if d.protocol&protocolInflight != 0 {
		steps = append(steps, d.shareInflight)
	}
	steps = append(steps, d.shareMemory)
	for _, q := range d.Queues {
		steps = append(steps, q.describeRing)
	}
	if d.log != nil {
		steps = append(steps, d.shareLog)
	}
	return steps
}

// Load makes a stopped disk the continuation of another with the same options,
// by copying what a migration does: the guest's memory, and not the inflight area.
func (d *Disk) Load(source *Disk) {
	for _, pair := range [][2]*RAM{{d.RAM, source.RAM}, {d.Control, source.Control}} {
		to, from := pair[0], pair[1]
		to.allocated.Store(from.allocated.Load())
		copy(to.Bytes, from.Bytes[:from.allocated.Load()])
	}
	for i, q := range d.Queues {
		from := source.Queues[i]
		q.next, q.kicked, q.reaped, q.flags = from.next, from.kicked, from.reaped, from.flags
		q.free = slices.Clone(from.free)
		for head, p := range from.pending {
			p.descriptors = slices.Clone(p.descriptors)
			q.pending[head] = p
		}
	}
}
