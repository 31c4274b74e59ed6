package dedup

import "vhost-dedup/dedup/internal/catalog"

// MaxVolumeSize is the size of the largest volume, in bytes.
const MaxVolumeSize = catalog.MaxSize
