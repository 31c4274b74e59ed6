package diskimage

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"path/filepath"
	"strings"

	"vhost-dedup/internal/base/fault"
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

// formatNames are the names that people know, which are also file extensions.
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

// FormatForName returns the format that a file of this name is expected to have.
func FormatForName(path string) Format {
	return cmp.Or(formatNames[strings.ToLower(strings.TrimPrefix(filepath.Ext(path), "."))], Raw)
}

type signature struct {
	offset int
	magic  string
}

func (s signature) matches(head []byte) bool {
	return len(head) >= s.offset && bytes.HasPrefix(head[s.offset:], []byte(s.magic))
}

var formatSignatures = map[signature]Format{
	{0, "QFI\xfb"}:           QCOW2,
	{0, vmdkSparseMagic}:     VMDK,
	{0, "COWD"}:              VMDK,
	{0, "vhdxfile"}:          VHDX,
	{0, "conectix"}:          VHD,
	{64, "\x7f\x10\xda\xbe"}: VDI,
}

// Images are often downloaded in one of these. Taken for raw, they would make
// a volume that does not boot, with nothing to say why.
var wrapperSignatures = map[signature]string{
	{0, "\x1f\x8b\x08"}:     "a gzip file",
	{0, "\xfd7zXZ\x00"}:     "an xz file",
	{0, "\x28\xb5\x2f\xfd"}: "a zstd file",
	{4, "1AY&SY"}:           "a bzip2 file",
	{0, "PK\x03\x04"}:       "a zip archive",
	{257, "ustar"}:          "a tar or OVA archive",
	{0, "QED\x00"}:          "a QED image",
}

// detect tells the format from the content. It does not ask qemu-img, so that
// raw images need no QEMU, and so that only the formats above are ever parsed.
func detect(file io.ReaderAt) (Format, error) {
	head := make([]byte, 4096)
	n, err := file.ReadAt(head, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return "", err
	}
	head = head[:n]
	for signature, format := range formatSignatures {
		if signature.matches(head) {
			return format, nil
		}
	}
	if isVMDKDescriptor(head) {
		return VMDK, nil
	}
	if isUTF16Descriptor(head) {
		return "", fault.Invalid.Errorf("it is a VMDK descriptor in UTF-16; save it as UTF-8")
	}
	for signature, wrapper := range wrapperSignatures {
		if signature.matches(head) {
			return "", fault.Invalid.Errorf("it is %s; unpack or convert it first, or take its bytes as they are with --format raw", wrapper)
		}
	}
	return Raw, nil
}
