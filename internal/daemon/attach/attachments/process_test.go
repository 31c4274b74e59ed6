package attachments

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestQEMUIsKnownUnderAnyName(t *testing.T) {
	for line, want := range map[string]bool{
		"/usr/bin/qemu-system-x86_64 -m 1G":                                 true,
		"/lib/ld.so --library-path /x /x/qemu-system-x86_64":                true,
		"/usr/libexec/qemu-kvm -m 1G":                                       true,
		"/usr/bin/kvm -id 100 -name web":                                    true,
		"vm7 -object memory-backend-memfd,id=ram,size=1G,share=on":          true,
		`./qemu.old --object {"qom-type":"memory-backend-file","id":"ram"}`: true,
		"emulator -mem-path /dev/hugepages":                                 true,
		"emulator -readconfig web.cfg":                                      true,

		"/usr/bin/kvm -id 100 -incoming unix:/run/100.migrate -S":          false,
		"vm7 -object memory-backend-memfd,id=ram,size=1G --incoming defer": false,
		"cloud-hypervisor --memory size=1G,shared=on":                      false,
		"crosvm run --hypervisor kvm":                                      false,
		"qemu-img convert --object secret,id=key,file=key a b":             false,
		"": false,
	} {
		assert.Equal(t, line, bootsAfresh(strings.Fields(line)), want)
	}
}
