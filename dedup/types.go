package dedup

import (
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
)

const (
	// BlockSize is the unit of deduplication, in bytes.
	BlockSize = core.BlockSize
	// MaxVolumeSize is the size of the largest volume, in bytes.
	MaxVolumeSize = catalog.MaxSize
)

type (
	// Fingerprint identifies a block's content within one pool, in 16 bytes. It is
	// keyed with the pool's secret, so keep it from guests.
	Fingerprint = core.Fingerprint
	// Range is the Length bytes of a volume from Offset on.
	Range = core.Range
	// Counters count the blocks that were written and read, by where they went or
	// came from, and the requests to the disk.
	Counters = core.Counters
)
