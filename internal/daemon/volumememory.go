package daemon

import (
	"sync"

	"vhost-dedup/dedup"
)

// What the daemon keeps of a volume, beside what the pool does.
const (
	entryBytes = 1 << 10
	openBytes  = 4 << 10 // more, once it is not idle

	chargeBytes = 1 << 20 // are charged at a time
)

// volumeMemory has the entries count against --memory. It is safe for concurrent use.
type volumeMemory struct {
	pool *dedup.Pool

	mu      sync.Mutex
	bytes   int64
	charges []func() // each gives one back
}

func (m *volumeMemory) add(bytes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.bytes += bytes
	if n := len(m.charges); m.bytes/chargeBytes > int64(n) {
		m.charges = append(m.charges, m.pool.Charge(chargeBytes))
	} else if n > 0 && m.bytes/chargeBytes < int64(n) {
		m.charges[n-1]()
		m.charges = m.charges[:n-1]
	}
}
