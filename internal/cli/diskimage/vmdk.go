package diskimage

import (
	"encoding/binary"
	"fmt"
	"os"
	"regexp"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/vmdk"
)

const (
	vmdkSparseMagic = "KDMV"
	vmdkCOWMagic    = "COWD"                             // an extent of an ESX snapshot
	vmdkSEMagic     = "\xbe\xba\xfe\xca\x00\x00\x00\x00" // and of a newer one
)

// vmdkPartName matches VMware's names for the parts of a disk that lie beside its descriptor.
var vmdkPartName = regexp.MustCompile(`(?i)-([fs]\d{3,}|delta|sesparse|ctk)\.vmdk$`)

var errVMDKPart = fault.Invalid.Errorf("it is one part of a VMDK, %w; name the small .vmdk file that lists the parts", ErrNoDisk)

// vmdkHeader begins a sparse extent. One with no capacity only holds a descriptor.
type vmdkHeader struct {
	Magic                                [4]byte
	Version, Flags                       uint32
	Capacity, GrainSize, DescriptorStart uint64 // in sectors
}

func (s sample) vmdkHeader() (header vmdkHeader, sparse bool) {
	if _, err := binary.Decode(s.head, binary.LittleEndian, &header); err != nil || string(header.Magic[:]) != vmdkSparseMagic {
		return vmdkHeader{}, false
	}
	return header, true
}

// vmdkDescriptor returns the descriptor by which the data is found, or nil if the
// data is all in this file.
func (f *imageFile) vmdkDescriptor() (*vmdk.Descriptor, error) {
	if f.has(signature{0, vmdkCOWMagic}) || f.has(signature{0, vmdkSEMagic}) {
		return nil, errVMDKPart
	}
	header, _ := f.vmdkHeader()
	start := int64(header.DescriptorStart * smallSector)
	if start < 0 || start >= f.length {
		return nil, truncated(f.path)
	}
	text, err := readUpTo(f, start, vmdk.MaxDescriptorBytes)
	if err != nil {
		return nil, err
	}
	switch d, err := vmdk.Parse(text); {
	case header.Capacity == 0:
		return &d, err
	case start == 0 || text[0] == 0 || len(d.Extents) > 1:
		return nil, errVMDKPart
	default:
		return nil, nil
	}
}

// rewriteDescriptor gives QEMU a descriptor of our own for the layer. So QEMU,
// which opens extents and even URLs just to describe them, sees only those that
// were found and allowed here.
func (c *chain) rewriteDescriptor(l *layer, d vmdk.Descriptor) (err error) {
	d.Extents = slices.Clone(d.Extents)
	for n, e := range d.Extents {
		path, err := c.locate(l, roleExtent, e.File, d.InUTF8(e.File))
		if err != nil {
			return err
		}
		l.extents = append(l.extents, layer{Filename: path, VirtualSize: e.Sectors * smallSector})
		if d.Extents[n].File, err = c.openExtent(path, e); err != nil {
			return fmt.Errorf("extent %q: %w", path, err)
		}
	}
	fd, err := unix.MemfdCreate("descriptor", unix.MFD_CLOEXEC)
	if err != nil {
		return fmt.Errorf("make a descriptor for QEMU: %w", err)
	}
	file := os.NewFile(uintptr(fd), "descriptor")
	if l.rewritten, err = c.share(file); err == nil {
		_, err = file.WriteString(d.String())
	}
	return err
}

// openExtent checks the extent's file, and returns what a descriptor can call it.
func (c *chain) openExtent(path string, e vmdk.Extent) (string, error) {
	if isURL(path) {
		return path, nil
	}
	file, err := openPart(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	switch header, sparse := file.vmdkHeader(); {
	case e.Flat() && file.length/smallSector < e.Offset+e.Sectors:
		return "", truncated(path)
	case !e.Flat() && sparse && header.Capacity == 0:
		return "", fault.Invalid.Errorf("it is another descriptor, and holds no data; name that one")
	case vmdk.CanName(path):
		return path, nil
	}
	kept, err := os.Open(path)
	if err != nil {
		return "", err
	}
	return c.share(kept)
}

// checkVMDK makes sure that the extents are as large as they are listed, and that
// a delta disk lies on the parent that it was made from.
func (l *layer) checkVMDK() error {
	sameSize := func(a, b layer) bool { return a.VirtualSize == b.VirtualSize }
	switch found := l.Specific.Data; {
	case l.rewritten != "" && !slices.EqualFunc(l.extents, found.Extents, sameSize):
		return fault.Invalid.Errorf("its extents are not of the sizes that its descriptor lists; make sure that they all belong to this disk")
	case l.below == nil && found.ParentCID != vmdk.NoParent:
		return fault.Invalid.Errorf("it is a delta disk, which holds only the changes to a parent that it does not name; add parentFileNameHint=\"FILE\" to its descriptor")
	case l.below != nil && found.ParentCID != l.below.Specific.Data.CID:
		return fault.Damaged.Errorf("its parent %q has changed since this delta disk was made; put the parent back as it was", l.below.Filename)
	}
	return nil
}
