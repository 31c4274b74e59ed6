package datapath

import (
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

var _ blk.Forker = (*Session)(nil)

// forkDescriptors are those of a session and of its event loop.
const forkDescriptors = 5

// Fork implements blk.Forker. It only adds speed, so it takes no descriptors from the reserve.
func (s *Session) Fork() (blk.Backend, error) {
	if err := descriptors.New.Room(forkDescriptors); err != nil {
		return nil, err
	}
	second, err := s.path.Open()
	if err != nil {
		return nil, err
	}
	return fork{second}, nil
}

// A fork leaves the guest's memory to the session that it came from.
type fork struct{ *Session }

func (fork) SetMemory(*virtio.Memory) {}
