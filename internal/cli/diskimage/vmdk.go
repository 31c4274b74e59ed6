package diskimage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

const (
	vmdkSparseMagic    = "KDMV"
	maxDescriptorBytes = 1 << 20 // as in QEMU
)

var (
	descriptorMark = regexp.MustCompile(`(?mi)^\W*(# Disk DescriptorFile|createType\s*=)`)

	// extentLine is looser than QEMU's parser, so that it misses nothing.
	extentLine = regexp.MustCompile(`(?:RW|RDONLY|NOACCESS)\s+\S+\s+\S+\s*"([^"\r\n]*)`)
)

// isVMDKDescriptor recognises the text file that lists a VMDK's extents.
func isVMDKDescriptor(head []byte) bool {
	text, _, _ := bytes.Cut(head, []byte{0})
	return descriptorMark.Match(text)
}

// isUTF16Descriptor recognises one that an editor has made unreadable to QEMU,
// which must not be imported as a raw disk that holds some text.
func isUTF16Descriptor(head []byte) bool {
	marked := bytes.HasPrefix(head, []byte("\xff\xfe")) || bytes.HasPrefix(head, []byte("\xfe\xff"))
	return marked && descriptorMark.Match(bytes.ReplaceAll(head[2:], []byte{0}, nil))
}

// foreignExtent returns the first extent that a VMDK's descriptor names which
// is not a .vmdk file beside it. It must come before QEMU sees the image,
// because QEMU opens the extents, even URLs, just to describe it.
func foreignExtent(file *os.File) (string, error) {
	var header struct {
		Magic                                [4]byte
		Version, Flags                       uint32
		Capacity, GrainSize, DescriptorStart uint64 // in sectors
	}
	var start int64
	if binary.Read(io.NewSectionReader(file, 0, sectorSize), binary.LittleEndian, &header) == nil &&
		string(header.Magic[:]) == vmdkSparseMagic {
		if header.Capacity != 0 {
			return "", nil // QEMU reads the data from this file, whatever its descriptor says
		}
		start = int64(header.DescriptorStart * sectorSize)
	}
	text := make([]byte, maxDescriptorBytes)
	n, err := file.ReadAt(text, start)
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	text, _, _ = bytes.Cut(text[:n], []byte{0})
	for _, match := range extentLine.FindAllSubmatch(text, -1) {
		name := string(match[1])
		if strings.ContainsAny(name, "/:") || !strings.EqualFold(filepath.Ext(name), ".vmdk") {
			return name, nil
		}
		if info, err := os.Lstat(filepath.Join(filepath.Dir(file.Name()), name)); err == nil && !info.Mode().IsRegular() {
			return name, nil
		}
	}
	return "", nil
}
