package datapath

import (
	"vhost-dedup/virtio"
	"vhost-dedup/virtio/blk"
)

var _ blk.Forker = (*Session)(nil)

// Fork implements blk.Forker.
func (s *Session) Fork() (blk.Backend, error) {
	second, err := s.path.Open()
	if err != nil {
		return nil, err
	}
	return fork{second}, nil
}

// A fork leaves the guest's memory to the session that it came from.
type fork struct{ *Session }

func (fork) SetMemory(*virtio.Memory) {}
