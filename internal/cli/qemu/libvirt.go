package qemu

import (
	_ "embed"
	"io"
	"text/template"
)

//go:embed domain.xml.tmpl
var domainText string

var domainTemplate = template.Must(template.New("domain").Funcs(template.FuncMap{
	"xml":    template.HTMLEscapeString,
	"target": targetName,
}).Parse(domainText))

// WriteDomain writes a libvirt domain that is named after the VM's first disk
// and boots from it. It uses KVM if this machine has it.
func (vm VM) WriteDomain(w io.Writer) error {
	domain := struct {
		VM
		KVM        bool
		Arch       string
		BridgeArgs []string
	}{VM: vm, KVM: HasKVM(), Arch: Architecture()}
	if vm.Bridge != "" {
		// libvirt has no element for this device, and so does not know that it
		// takes a slot. It fills the slots from both ends; this one stays free.
		domain.BridgeArgs = bridgeArgs(vm.Bridge, ",bus=pcie.0,addr=0x10")
	}
	return domainTemplate.Execute(w, domain)
}

// targetName names disks as Linux does: vda to vdz, then vdaa.
func targetName(index int) string {
	letters := ""
	for ; index >= 0; index = index/26 - 1 {
		letters = string(rune('a'+index%26)) + letters
	}
	return "vd" + letters
}
