package qemu

import (
	_ "embed"
	"fmt"
	"io"
	"regexp"
	"strings"
	"text/template"
)

//go:embed domain.xml.tmpl
var domainText string

var domainTemplate = template.Must(template.New("domain").Funcs(template.FuncMap{
	"xml": template.HTMLEscapeString,
	"disk": func(index int, d Disk) string {
		return strings.ReplaceAll(d.XML(targetName(index)), "\n", "\n    ")
	},
}).Parse(domainText))

// XML returns the disk's element in a libvirt domain, where it is called target.
func (d Disk) XML(target string) string {
	if d.NBD != nil {
		return d.nbdXML(target)
	}
	return fmt.Sprintf(`<disk type="vhostuser" device="disk">
  <driver name="qemu" type="raw"/>
  <source type="unix" path="%s">
    <reconnect enabled="yes" timeout="1"/>
  </source>
  <target dev="%s" bus="virtio"/>
</disk>`, template.HTMLEscapeString(d.Socket), template.HTMLEscapeString(target))
}

var virtioTarget = regexp.MustCompile(`^vd[a-z]+$`)

// IsTarget reports whether libvirt can give a virtio disk this name.
func IsTarget(name string) bool { return virtioTarget.MatchString(name) }

// libvirt has no element for the bridge's device, and so does not know that it takes
// a slot. It fills the slots from both ends; this one stays free.
const bridgeSlot = 0x10

// WriteDomain writes a libvirt domain that is named after the VM's first disk
// and boots from it. It uses KVM if this machine has it.
func (vm VM) WriteDomain(w io.Writer) error {
	domain := struct {
		VM
		KVM     bool
		Arch    string
		RawArgs []string
	}{VM: vm, KVM: HasKVM(), Arch: Architecture()}
	if vm.Bridge != "" {
		domain.RawArgs = bridgeArgs(vm.Bridge, fmt.Sprintf(",bus=pcie.0,addr=%#x", bridgeSlot))
	}
	if vm.RawDisks {
		domain.RawArgs = append(domain.RawArgs, vm.rawDiskArgs()...)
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
