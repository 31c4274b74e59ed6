package fingerprint

import (
	"golang.org/x/sys/cpu"

	"vhost-dedup/dedup/internal/core"
)

var processorLanes = func() int {
	switch {
	// Earlier processors with AVX-512 lack VBMI2, and slow the whole core down for it.
	case cpu.X86.HasAVX512BW && cpu.X86.HasAVX512VBMI2:
		return Lanes
	case cpu.X86.HasAVX2:
		return Lanes / 2
	}
	return 1
}()

// hashThree takes the first half of the blocks, with AVX2.
//
//go:noescape
func hashThree(fps *[Lanes]core.Fingerprint, blocks *[Lanes]*[core.BlockSize]byte, key *Key)

// hashSix takes them all, with AVX-512.
//
//go:noescape
func hashSix(fps *[Lanes]core.Fingerprint, blocks *[Lanes]*[core.BlockSize]byte, key *Key)
