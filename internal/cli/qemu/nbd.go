package qemu

import (
	"fmt"
	"strings"
	"text/template"
)

// reconnectSeconds is how long QEMU keeps a request for a daemon that is away, after which
// the guest would get an error. A year stands for no limit, which QEMU does not offer.
const reconnectSeconds = 365 * 24 * 60 * 60

// NBD is what QEMU must be told of a disk that it has over NBD, since that protocol does not say it.
type NBD struct {
	Serial                         string
	ReadOnly                       bool
	SectorSize, DiscardGranularity int64
}

const physicalSector = 4096

func (d Disk) nbdArgs(deviceOptions string) []string {
	// QEMU takes node names of up to 31 characters, which a volume's name may exceed.
	node := "vd-" + d.NBD.Serial
	options := fmt.Sprintf("driver=nbd,node-name=%s,server.type=unix,server.path=%s,export=%s,reconnect-delay=%d,discard=unmap",
		node, strings.ReplaceAll(d.Socket, ",", ",,"), d.Name, reconnectSeconds)
	if d.NBD.ReadOnly {
		options += ",read-only=on"
	}
	return []string{
		"-blockdev", options,
		"-device", fmt.Sprintf("virtio-blk-pci,id=%s,drive=%s,serial=%s,logical_block_size=%d,physical_block_size=%d,discard_granularity=%d%s",
			d.id(), node, d.NBD.Serial, d.NBD.SectorSize, physicalSector, d.NBD.DiscardGranularity, deviceOptions),
	}
}

func (d Disk) nbdXML(target string) string {
	var readOnly string
	if d.NBD.ReadOnly {
		readOnly = "\n  <readonly/>"
	}
	escape := template.HTMLEscapeString
	return fmt.Sprintf(`<disk type="network" device="disk">
  <driver name="qemu" type="raw" discard="unmap"/>
  <source protocol="nbd" name="%s">
    <host transport="unix" socket="%s"/>
    <reconnect delay="%d"/>
  </source>
  <blockio logical_block_size="%d" physical_block_size="%d"/>
  <serial>%s</serial>
  <target dev="%s" bus="virtio"/>%s
</disk>`, escape(d.Name), escape(d.Socket), reconnectSeconds, d.NBD.SectorSize, physicalSector, escape(d.NBD.Serial), escape(target), readOnly)
}

// ReconnectsNBD reports whether this release of libvirt knows the element <reconnect> of an
// NBD disk. An earlier one drops it without a word.
func (v Version) ReconnectsNBD() bool { return v.Major > 9 || v.Major == 9 && v.Minor >= 2 }

// MaxRawDisks fit between the bridge's slot and those that libvirt uses.
const MaxRawDisks = 10

// rawDiskArgs are for a domain whose libvirt does not know of the disks.
func (vm VM) rawDiskArgs() (args []string) {
	for i, d := range vm.Disks {
		args = append(args, d.nbdArgs(fmt.Sprintf(",bus=pcie.0,addr=%#x,bootindex=%d", bridgeSlot+1+i, i+1))...)
	}
	return args
}
