package qemu

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestNBDGuestReconnectsAndSharesNoRAM(t *testing.T) {
	vm := VM{RAM: 1 << 30, Disks: []Disk{{Name: "a", Socket: "/x,y/nbd", NBD: &NBD{Serial: "s", ReadOnly: true, SectorSize: 4096}}}}
	domain := func() string {
		var text strings.Builder
		assert.OK(t, vm.WriteDomain(&text))
		return text.String()
	}
	expect := func(text string, wanted ...string) {
		t.Helper()
		for _, words := range wanted {
			assert.True(t, words+" is in "+text, strings.Contains(text, words))
		}
		assert.True(t, "no RAM is shared", !strings.Contains(text, "memfd"))
	}
	expect(strings.Join(vm.Args(Latest), " "), "-m 1G ", "path=/x,,y/nbd,export=a,reconnect-delay=", "read-only=on", "logical_block_size=4096")
	expect(domain(), "<reconnect delay=", "<readonly/>", "<serial>s</serial>", `logical_block_size="4096"`)
	vm.RawDisks = true
	expect(domain(), "xmlns:qemu=", "reconnect-delay=", "addr=0x11,bootindex=1")
	assert.True(t, "no disk is there twice", !strings.Contains(domain(), "<disk"))
}
