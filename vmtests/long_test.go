//go:build long

package vmtests

import "vhost-dedup/internal/testkit/guest"

var qemus = []guest.QEMU{guest.Debian12QEMU, guest.Debian13QEMU, guest.BackportsQEMU}

const (
	rebinds = 200
	moves   = 40
)
