package dedup

import "vhost-dedup/dedup/internal/core"

// BlockSize is the unit of deduplication, in bytes.
const BlockSize = core.BlockSize

// Fingerprint identifies a block's content within one pool. It is keyed with
// the pool's secret, so keep it from guests.
type Fingerprint [16]byte
