package diskimage

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/textfile"
	"vhost-dedup/internal/cli/diskimage/vmdk"
)

// ErrNoDisk marks the refusal of a file that belongs beside images without being
// one, such as a list of checksums or one extent of a VMDK.
var ErrNoDisk = errors.New("not a disk")

const sampleBytes = 4096

// A sample is all that telling a file's format takes: its name, length and ends.
type sample struct {
	name       string
	length     int64
	head, tail []byte
}

func sampleOf(name string, head, tail []byte, length int64) sample {
	return sample{name, length, head[:min(len(head), sampleBytes)], tail[max(len(tail)-sampleBytes, 0):]}
}

func (s sample) has(sig signature) bool {
	data, offset := s.head, sig.offset
	if offset < 0 {
		data, offset = s.tail, len(s.tail)+offset
	}
	return offset >= 0 && offset <= len(data) && bytes.HasPrefix(data[offset:], []byte(sig.magic))
}

// container returns the container that the content announces, if any.
func (s sample) container() *container {
	return findContainer(func(c *container) bool { return slices.ContainsFunc(c.signatures, s.has) })
}

// format returns the format that the content announces, if any.
func (s sample) format() Format {
	switch {
	case s.has(signature{0, "QFI\xfb"}):
		return QCOW2
	case s.has(signature{0, vmdkSparseMagic}), s.has(signature{0, vmdkCOWMagic}), s.has(signature{0, vmdkSEMagic}), vmdk.IsDescriptor(s.head):
		return VMDK
	case s.has(signature{0, "vhdxfile"}):
		return VHDX
	case s.has(signature{64, "\x7f\x10\xda\xbe"}):
		return VDI
	case s.has(signature{0, vhdCookie}), s.vhdTrailer() != nil:
		return VHD
	}
	return ""
}

// detect tells the file's format, unless the user has given it. Raw has no mark
// of its own, so it is the answer only when neither the content nor the name
// suggests anything else.
//
// It does not ask qemu-img, so that raw images need no QEMU, and so that only
// the formats that Open knows are ever parsed.
func (s sample) detect(given Format) (Format, error) {
	if given == Raw {
		return Raw, nil
	}
	if given == "" && s.isFixedVHD() {
		return VHD, nil
	}
	if kind := s.container(); kind != nil && given != VHD {
		return "", fault.Invalid.Errorf("it is %s; %s, %s", kind.what, kind.remedy, orTakeRaw)
	}
	if given != "" {
		return given, nil
	}
	if format := s.format(); format != "" {
		return format, nil
	}
	if err := s.refuseRaw(); err != nil {
		return "", err
	}
	return Raw, nil
}

// refuseRaw says why a file of no known format is not a raw disk either.
func (s sample) refuseRaw() error {
	name, text := hintOf(s.name), s.describeText()
	switch {
	case text != "" && name == nameHint{}:
		return fault.Invalid.Errorf("it is %s, %w; name the image itself, %s", text, ErrNoDisk, orTakeRaw)
	case text != "":
		return fault.Invalid.Errorf("it is %s, not a disk; read it and download the image again, %s", text, orTakeRaw)
	case vmdkPartName.MatchString(s.name):
		return errVMDKPart
	case name.container != nil:
		return misnamed(name.container.what)
	case name.format != "" && name.format != Raw:
		return misnamed(name.format.Name())
	}
	return nil
}

func misnamed(what string) error {
	return fault.Damaged.Errorf("its name says that it is %s, but its content does not, so it may be misnamed, truncated or one part of a split file; compare it with its source, %s", what, orTakeRaw)
}

// markup is how the error pages begin that servers hand out in an image's place.
var markup = regexp.MustCompile(`^\s*((?i)<(!doctype html|html|head|body|title|!--)|(?-i)<(\?xml|Error>)|\{\s*"\w+"\s*:)`)

// describeText quotes the file's first line, or returns nothing if it is no text.
func (s sample) describeText() string {
	text := textfile.Decode(s.head)
	isControl := func(r rune) bool { return r < '\t' || r > '\r' && r < ' ' }
	isWords := len(text) >= len(s.head)/4 && strings.ContainsAny(text, " \n") && !strings.ContainsFunc(text, isControl)
	// A disk may well begin with words, but then it is a whole number of sectors.
	if isWords && s.length%smallSector != 0 || markup.MatchString(text) {
		line, _, _ := strings.Cut(strings.TrimSpace(text), "\n")
		return fmt.Sprintf("text that begins %.40q", strings.TrimSpace(line))
	}
	return ""
}
