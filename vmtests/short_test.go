//go:build !long

package vmtests

import "vhost-dedup/internal/testkit/guest"

var qemus = []guest.QEMU{guest.Debian12QEMU, guest.Debian13QEMU}

const (
	rebinds = 10
	moves   = 2
)
