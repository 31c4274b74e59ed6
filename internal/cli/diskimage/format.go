package diskimage

import (
	"errors"
	"strings"
)

// Format is an image format, by QEMU's name for it.
type Format string

// The formats that Open reads. Create writes the first two.
const (
	Raw   Format = "raw"
	QCOW2 Format = "qcow2"
	VMDK  Format = "vmdk"
	VHDX  Format = "vhdx"
	VDI   Format = "vdi"
	VHD   Format = "vpc"
)

// formatNames are the names that people know.
var formatNames = map[string]Format{
	"raw": Raw, "qcow2": QCOW2, "vmdk": VMDK, "vhdx": VHDX, "vdi": VDI, "vhd": VHD, "vpc": VHD,
}

// Set implements pflag.Value.
func (f *Format) Set(name string) error {
	format, ok := formatNames[strings.ToLower(name)]
	if !ok {
		return errors.New("use raw, qcow2, vmdk, vhdx, vdi or vhd")
	}
	*f = format
	return nil
}

func (f *Format) String() string { return string(*f) }

// Type implements pflag.Value.
func (*Format) Type() string { return "FORMAT" }

// Name returns what people call the format.
func (f Format) Name() string {
	if f == VHD {
		return "vhd"
	}
	return string(f)
}
