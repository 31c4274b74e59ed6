package datapath

import "vhost-dedup/virtio/blk"

var _ blk.Hurrier = (*Session)(nil)

// Hurry implements blk.Hurrier.
func (s *Session) Hurry() { s.queue.Hurry() }
