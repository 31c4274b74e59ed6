package virtio

import "vhost-dedup/internal/base/prefetch"

// Prefetch starts loading up to n bytes that are about to be peeked at.
// It is only advice, and harmless for any address.
func (m *Memory) Prefetch(at GPA, n int) {
	data, _ := m.peekFrom(at)
	prefetch.Slice(data[:max(min(n, len(data)), 0)])
}
