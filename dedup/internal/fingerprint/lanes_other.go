//go:build !amd64

package fingerprint

import "vhost-dedup/dedup/internal/core"

const hasLanes = false

func hashLanes(*[Lanes]core.Fingerprint, *[Lanes]*[core.BlockSize]byte, *Key) {}
