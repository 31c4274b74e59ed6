package vhostuser

import (
	"fmt"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"vhost-dedup/virtio"
)

// A memory message holds count u32, padding u32, and for each region guest
// address u64, size u64, front-end address u64 and file offset u64.
const (
	regionsStart = 8
	regionSize   = 32
)

// settleTime is how long a region that was removed may take to come back. QEMU
// reshapes RAM by removing regions and then adding their successors, and a
// request in between would fail for want of its buffer. Only requests that
// reach outside the table wait, so this can be far beyond any real gap.
const settleTime = time.Minute

// A region relates guest addresses to the front end's own, in which it gives
// the places of rings.
type region struct {
	start   virtio.GPA
	size    uint64
	virtual uint64
}

func regionAt(m *message, i int) (r region, fileOffset uint64) {
	at := regionsStart + i*regionSize
	return region{virtio.GPA(m.u64(at)), m.u64(at + 8), m.u64(at + 16)}, m.u64(at + 24)
}

func (s *session) translate(virtual uint64) (virtio.GPA, bool) {
	for _, r := range s.regions {
		if off := virtual - r.virtual; off < r.size {
			return r.start + virtio.GPA(off), true
		}
	}
	return 0, false
}

// mapRegions maps the message's n regions on top of base, which may be nil.
func mapRegions(base *virtio.Memory, m *message, n int) (*virtio.Memory, []region, error) {
	files, err := m.takeFiles(n)
	if err != nil {
		return nil, nil, err
	}
	regions, wanted := make([]region, n), make([]virtio.Region, n)
	for i, d := range files {
		r, offset := regionAt(m, i)
		regions[i], wanted[i] = r, virtio.Region{Start: r.start, Size: r.size, File: d.intoFile(), Offset: offset}
	}
	var memory *virtio.Memory
	if base == nil {
		memory, err = virtio.NewMemory(wanted)
	} else {
		memory, err = base.With(wanted...)
	}
	for _, r := range wanted {
		_ = r.File.Close()
	}
	return memory, regions, err
}

func (s *session) setMemoryTable(m *message) error {
	n := int(m.u32(0))
	if n > maxFiles || len(m.payload) < regionsStart+n*regionSize {
		return fmt.Errorf("%d regions do not fit the message", n)
	}
	memory, regions, err := mapRegions(nil, m, n)
	if err != nil {
		return err
	}
	s.replaceMemory(memory, regions)
	return nil
}

func (s *session) addRegion(m *message) error {
	memory, added, err := mapRegions(s.memory, m, 1)
	if err != nil {
		return err
	}
	s.replaceMemory(memory, append(s.regions, added...))
	return nil
}

func (s *session) removeRegion(m *message) error {
	r, _ := regionAt(m, 0)
	i := slices.Index(s.regions, r)
	if i < 0 {
		return fmt.Errorf("no region of %d bytes starts at %#x", r.size, r.start)
	}
	memory, err := s.memory.Without(r.start, r.size)
	if err != nil {
		return err
	}
	s.replaceMemory(memory, slices.Delete(s.regions, i, i+1))
	s.settle()
	return nil
}

// settle makes requests wait for memory that is missing, until no region has
// been removed for settleTime.
func (s *session) settle() {
	s.settling = true
	s.loop.setAlarm(alarmSettled, settleTime, func() error {
		s.settling = false
		s.stopRings()
		return s.startRings()
	})
}

func (s *session) replaceMemory(memory *virtio.Memory, regions []region) {
	s.stopRings()
	s.device.SetMemory(memory)
	if s.memory != nil {
		s.memory.Release()
	}
	s.memory, s.regions = memory, regions
}

// An inflight message holds size u64, offset u64, queues u16 and queue size
// u16. QEMU pads it to 24 bytes, so the reply is as long as the request.
const inflightSize = 20

func (s *session) inflightShape(m *message) (queues, queueSize uint16, err error) {
	queues, queueSize = m.u16(16), m.u16(18)
	if queues == 0 || int(queues) > len(s.rings) || queueSize == 0 || queueSize > virtio.MaxQueueSize {
		return 0, 0, fmt.Errorf("%d rings of %d are not within 1 to %d rings of 1 to %d", queues, queueSize, len(s.rings), virtio.MaxQueueSize)
	}
	if !s.negotiated {
		return 0, 0, errNoHandshake
	}
	return queues, queueSize, nil
}

// getInflight makes a zeroed area. The front end keeps it across our restarts,
// and hands it back with SET_INFLIGHT_FD before it starts the rings.
func (s *session) getInflight(m *message) (*message, error) {
	queues, queueSize, err := s.inflightShape(m)
	if err != nil {
		return nil, err
	}
	fd, err := unix.MemfdCreate("vhost-inflight", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("memfd_create", err)
	}
	answer := m.reply(m.payload)
	answer.files = []*descriptor{{fd}}
	size := virtio.AmpleInflightSize(queues, queueSize)
	if err := unix.Ftruncate(fd, int64(size)); err != nil {
		answer.closeFiles()
		return nil, os.NewSyscallError("ftruncate", err)
	}
	s.madeInflight = true
	native.PutUint64(answer.payload[0:], size)
	native.PutUint64(answer.payload[8:], 0)
	return answer, nil
}

func (s *session) setInflight(m *message) error {
	queues, queueSize, err := s.inflightShape(m)
	if err != nil {
		return err
	}
	mapArea := virtio.MapAmpleInflight
	switch size := m.u64(0); {
	case size < virtio.InflightSize(queues, queueSize):
		return fmt.Errorf("%d bytes cannot track %d rings of %d", size, queues, queueSize)
	case size < virtio.AmpleInflightSize(queues, queueSize): // made by an earlier release
		mapArea = virtio.MapInflight
	}
	files, err := m.takeFiles(1)
	if err != nil {
		return err
	}
	file := files[0].intoFile()
	area, err := mapArea(file, m.u64(8), queues, queueSize)
	_ = file.Close()
	if err != nil {
		return err
	}
	s.stopRings()
	if s.inflight != nil {
		s.inflight.Close()
	}
	s.inflight = area
	return nil
}
