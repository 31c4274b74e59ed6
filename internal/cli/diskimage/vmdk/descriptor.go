// Package vmdk reads the text that lists a VMDK's extents, as VMware, VirtualBox
// and people write it, and writes it in the one form that QEMU reads exactly.
// QEMU refuses many sound descriptors. In others it passes over a line without a
// word, which shifts every later byte of the disk.
package vmdk

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/text/encoding/htmlindex"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/textfile"
)

const (
	// NoParent is the ParentCID of a disk that is no delta.
	NoParent = 0xffffffff
	// MaxDescriptorBytes is also QEMU's limit.
	MaxDescriptorBytes = 1 << 20
)

var (
	mark    = regexp.MustCompile(`(?mi)^\W*(# Disk DescriptorFile|createType\s*=)`)
	setting = regexp.MustCompile(`^(\w+)\s*=\s*(?:"([^"]*)|([^\s#]*))`)

	// anyExtent is what a person would take for an extent, or for the rest of one.
	// Such a line must be read or refused.
	anyExtent = regexp.MustCompile(`(?i)^\W*(RW|RDONLY|NOACCESS)\b|\d\s+(FLAT|VMFS\w*|\w*SPARSE)\s+"|^\d+\s*([#;].*)?$`)
	// Two extents on one line, and one that the text ends in before its offset.
	twoExtents = regexp.MustCompile(`(?i)"[^#;"]*\b(RW|RDONLY|NOACCESS)\s+\d[^"]*$`)
	cutExtent  = regexp.MustCompile(`(?i)\bFLAT\s*"[^"]*"[ \t]+$`)
	extent     = regexp.MustCompile(strings.ReplaceAll(
		`(?i)^(?:RW|RDONLY)_+(\d{1,15})_+(FLAT|VMFS|SPARSE|VMFSSPARSE|SESPARSE)_*"([^"]+)"_*(\d{1,15})?(?:_*[#;].*|_+\pL[^"]*)?$`, "_", `[\s\p{Zs}]`))
)

// A Descriptor says which files hold a disk.
type Descriptor struct {
	CID, ParentCID uint32 // content IDs, which change when a disk is written
	Parent         string // the file of a delta's parent
	Extents        []Extent

	encoding string
}

// An Extent is one file's share of the disk.
type Extent struct {
	File            string
	Type            string // FLAT, SPARSE, VMFSSPARSE or SESPARSE
	Sectors, Offset int64  // only a flat extent has an offset, in sectors
}

// Flat reports whether the file holds the sectors as they are.
func (e Extent) Flat() bool { return e.Type == "FLAT" }

// IsDescriptor recognises a descriptor by its first bytes.
func IsDescriptor(head []byte) bool { return mark.MatchString(textfile.Decode(head)) }

// Parse reads the descriptor with which data begins. It ignores createType, which
// adds nothing to the types of the extents.
func Parse(data []byte) (d Descriptor, err error) {
	settings := map[string]string{}
	for line := range strings.Lines(textfile.Decode(data)) {
		if cutExtent.MatchString(line) {
			return d, fault.Damaged.Errorf("it is truncated: its descriptor ends within an extent; copy it again")
		}
		if line = strings.TrimSpace(line); !strings.HasPrefix(line, "#") && anyExtent.MatchString(line) {
			e, err := parseExtent(line)
			if err != nil {
				return d, err
			}
			d.Extents = append(d.Extents, e)
		} else if match := setting.FindStringSubmatch(line); match != nil {
			key := strings.ToLower(match[1])
			settings[key] = cmp.Or(settings[key], match[2], match[3])
		}
	}
	if len(d.Extents) == 0 {
		return d, fault.Damaged.Errorf("it is truncated or not vmdk: its descriptor lists no extent; copy it again, or name its format with --format")
	}
	d.Parent, d.encoding = settings["parentfilenamehint"], settings["encoding"]
	d.CID, _ = parseCID(settings["cid"]) // only a delta of this disk needs it
	if d.ParentCID, err = parseCID(settings["parentcid"]); err != nil {
		if slices.ContainsFunc(d.Extents, func(e Extent) bool { return !e.Flat() }) {
			return d, fault.Invalid.Errorf("its descriptor does not say whether it is a delta disk; if it is none, give it the line parentCID=ffffffff")
		}
		d.ParentCID = NoParent
	}
	return d, nil
}

func parseCID(text string) (uint32, error) {
	id, err := strconv.ParseUint(strings.TrimPrefix(strings.ToLower(text), "0x"), 16, 32)
	return uint32(id), err
}

func parseExtent(line string) (e Extent, err error) {
	if match := extent.FindStringSubmatch(line); match != nil && !twoExtents.MatchString(line) {
		e.File, e.Type = match[3], strings.ToUpper(match[2])
		e.Sectors, _ = strconv.ParseInt(match[1], 10, 64) // the pattern bounds both numbers
		e.Offset, _ = strconv.ParseInt(cmp.Or(match[4], "0"), 10, 64)
	}
	if e.Type == "VMFS" {
		e.Type = "FLAT"
	}
	if e.Sectors == 0 || e.Offset != 0 && !e.Flat() {
		err = fault.Invalid.Errorf(`cannot read its extent %.100q; write that as RW SECTORS TYPE "FILE", or convert the disk with VMware's or VirtualBox's tools`, line)
	}
	return e, err
}

// InUTF8 returns a name from the descriptor as a copy from Windows spells it.
func (d Descriptor) InUTF8(name string) string {
	if encoding, err := htmlindex.Get(d.encoding); err == nil && !strings.HasPrefix(strings.ToLower(d.encoding), "utf") {
		if decoded, err := encoding.NewDecoder().String(name); err == nil {
			return decoded
		}
	}
	return name
}

// CanName reports whether QEMU can read path in a descriptor.
func CanName(path string) bool { return len(path) < 512 && !strings.ContainsAny(path, "\"\r\n") }

// String returns the descriptor for QEMU.
func (d Descriptor) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "# Disk DescriptorFile\nversion=1\nCID=%08x\nparentCID=%08x\ncreateType=\"monolithicFlat\"\n", d.CID, d.ParentCID)
	if d.Parent != "" {
		text.WriteString(`parentFileNameHint="` + d.Parent + "\"\n")
	}
	for _, e := range d.Extents {
		fmt.Fprintf(&text, "RW %d %s %s", e.Sectors, e.Type, `"`+e.File+`"`)
		if e.Flat() {
			fmt.Fprint(&text, " ", e.Offset)
		}
		text.WriteString("\n")
	}
	return text.String()
}
