package diskimage

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"vhost-dedup/internal/base/fault"
)

const (
	vmdkSparseMagic = "KDMV"
	vmdkCOWMagic    = "COWD"                             // an extent of an ESX snapshot
	vmdkSEMagic     = "\xbe\xba\xfe\xca\x00\x00\x00\x00" // and of a newer one

	vmdkNoParent       = 0xffffffff
	maxDescriptorBytes = 1 << 20 // as in QEMU
)

var (
	descriptorMark = regexp.MustCompile(`(?mi)^\W*(# Disk DescriptorFile|createType\s*=)`)

	// extentFile is looser than QEMU's parser, so that it misses nothing.
	extentFile = regexp.MustCompile(`(?:RW|RDONLY|NOACCESS)\s+\S+\s+\S+\s*"([^"\r\n]*)`)

	// extentLine is what a person would take for an extent, and readableExtent
	// is what QEMU does. It passes over the others without a word, which shifts
	// every later byte of the disk.
	extentLine     = regexp.MustCompile(`(?i)(?:^|[\r\n])[^#\w\r\n]*((?:RW|RDONLY|NOACCESS)\b[^\r\n]*)`)
	readableExtent = regexp.MustCompile(`^RW\s+\d+\s+(?:FLAT|VMFS|SPARSE|VMFSSPARSE|SESPARSE)\s+"`)

	errVMDKPart = fault.Invalid.Errorf("it is one part of a VMDK, %w; name the small .vmdk file that lists the parts", ErrNoDisk)
)

// isVMDKDescriptor recognises the text file that lists a VMDK's extents.
func isVMDKDescriptor(head []byte) bool {
	text, _, _ := bytes.Cut(head, []byte{0})
	return descriptorMark.Match(text)
}

// A descriptor is the text that lists a VMDK's extents.
type descriptor []byte

// vmdkDescriptor returns the descriptor by which QEMU will find the data, or
// nothing if the data is all in this file.
func (f *imageFile) vmdkDescriptor() (descriptor, error) {
	if f.has(signature{0, vmdkCOWMagic}) || f.has(signature{0, vmdkSEMagic}) {
		return nil, errVMDKPart
	}
	var header struct {
		Magic                                [4]byte
		Version, Flags                       uint32
		Capacity, GrainSize, DescriptorStart uint64 // in sectors
	}
	_, err := binary.Decode(f.head, binary.LittleEndian, &header)
	sparse := err == nil && string(header.Magic[:]) == vmdkSparseMagic
	var start int64
	if sparse {
		start = int64(header.DescriptorStart * smallSector)
	}
	if start < 0 || start >= f.length {
		return nil, truncated(f.path)
	}
	text, err := readUpTo(f, start, maxDescriptorBytes)
	if err != nil {
		return nil, err
	}
	text, _, _ = bytes.Cut(text, []byte{0})
	switch {
	case !sparse || header.Capacity == 0:
		return text, descriptor(text).checkLines()
	case start == 0 || len(text) == 0 || len(extentLine.FindAll(text, 2)) > 1:
		return nil, errVMDKPart
	default:
		return nil, nil
	}
}

// foreignExtent returns the first extent which is not a .vmdk file in dir. It
// must come before QEMU sees the image, because QEMU opens the extents, even
// URLs, just to describe it.
func (d descriptor) foreignExtent(dir string) string {
	for _, match := range extentFile.FindAllSubmatch(d, -1) {
		name := string(match[1])
		if strings.ContainsAny(name, "/:") || !strings.EqualFold(filepath.Ext(name), ".vmdk") {
			return name
		}
		if info, err := os.Lstat(filepath.Join(dir, name)); err == nil && !info.Mode().IsRegular() {
			return name
		}
	}
	return ""
}

// checkLines refuses the extents that QEMU would pass over.
func (d descriptor) checkLines() error {
	if bytes.Count(d, []byte("\r")) > bytes.Count(d, []byte("\n")) {
		return fault.Invalid.Errorf("the lines of its descriptor end in CR; save it with LF or CRLF")
	}
	for _, line := range extentLine.FindAllSubmatch(d, -1) {
		if !readableExtent.Match(line[1]) {
			return fault.Invalid.Errorf(`QEMU cannot read its extent %.100q; write that as RW SECTORS TYPE "FILE", or convert the disk with VMware's or VirtualBox's tools`, line[1])
		}
	}
	return nil
}

// check makes sure that the extents which QEMU found are those that are listed.
func (d descriptor) check(found []layer) error {
	lines := extentLine.FindAllSubmatch(d, -1)
	same := slices.EqualFunc(lines, found, func(line [][]byte, extent layer) bool {
		sectors, _ := strconv.ParseInt(string(bytes.Fields(line[1])[1]), 10, 64) // checkLines has seen it
		return sectors == extent.VirtualSize/smallSector
	})
	if !same {
		return fault.Damaged.Errorf("the %d extents that QEMU finds are not the %d that its descriptor lists; check their sizes, and give each a line of its own with no empty line before it", len(found), len(lines))
	}
	return nil
}

// checkVMDKParent makes sure that a delta disk lies on the parent that it was
// made from. below is the rest of its chain.
func (l layer) checkVMDKParent(below []layer) error {
	switch parent := l.Specific.Data.ParentCID; {
	case len(below) == 0 && parent != vmdkNoParent:
		return fault.Invalid.Errorf("it is a delta disk, which holds only the changes to a parent that it does not name; add parentFileNameHint=\"FILE\" to its descriptor")
	case len(below) > 0 && parent != below[0].Specific.Data.CID:
		return fault.Damaged.Errorf("its parent %q has changed since this delta disk was made; put the parent back as it was", below[0].Filename)
	}
	return nil
}
