//go:build !amd64

package fingerprint

import "vhost-dedup/dedup/internal/core"

const processorLanes = 1

func hashThree(*[Lanes]core.Fingerprint, *[Lanes]*[core.BlockSize]byte, *Key) {}
func hashSix(*[Lanes]core.Fingerprint, *[Lanes]*[core.BlockSize]byte, *Key)   {}
