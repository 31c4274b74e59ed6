package diskimage

import (
	"vhost-dedup/internal/base/fault"
)

// needsParent refuses a differencing disk of a format whose chains QEMU cannot follow.
func needsParent(format Format, merger string) error {
	return fault.Invalid.Errorf("it is a differencing %s, which holds only the changes to its parent; merge the two with %s, and import the result", format.Name(), merger)
}

// checkVDI refuses the VDI of a VirtualBox snapshot.
func (f *imageFile) checkVDI() error {
	const typeOffset = 76
	if f.length < smallSector { // QEMU would call the missing fields unsupported
		return truncated(f.path)
	}
	if f.has(signature{typeOffset, "\x03\x00\x00\x00"}) || f.has(signature{typeOffset, "\x04\x00\x00\x00"}) { // undo, differencing
		return needsParent(VDI, `"VBoxManage clonemedium"`)
	}
	return nil
}
