package fingerprint

import (
	"golang.org/x/sys/cpu"

	"vhost-dedup/dedup/internal/core"
)

var hasLanes = cpu.X86.HasAVX2

//go:noescape
func hashLanes(fps *[Lanes]core.Fingerprint, blocks *[Lanes]*[core.BlockSize]byte, key *Key)
