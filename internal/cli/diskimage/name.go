package diskimage

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A claim is what a file's name says that it holds. At most one field is set.
type claim struct {
	format  Format
	foreign *foreign
	anyDisk bool // as .img does, which is given to every format
}

var (
	// An extension ends where a download's query or a copy's number begins.
	extension = regexp.MustCompile(`\.([a-z0-9]+)`)

	// VMware's names for the parts of a disk that lie beside its descriptor.
	vmdkPartName = regexp.MustCompile(`(?i)-([fs]\d{3,}|delta|sesparse|ctk)\.vmdk$`)
)

// claimOf reads the last extension that means something: x.qcow2.gz claims to be
// gzip, x.qcow2.raw to be raw, and x.qcow2.bak to be qcow2.
func claimOf(path string) claim {
	name := strings.ToLower(filepath.Base(path))
	if strings.HasSuffix(name, "-flat.vmdk") {
		return claim{format: Raw}
	}
	for _, match := range slices.Backward(extension.FindAllStringSubmatch(name, -1)) {
		switch word := match[1]; word {
		case "img", "iso", "dd", "bin":
			return claim{anyDisk: true}
		case "br": // also ends the names of hosts in Brazil
			if inner := claimOf(name[:strings.LastIndex(name, ".br")]); inner == (claim{}) {
				return inner
			}
			return claim{foreign: findByExtension(word)}
		case "qc2":
			return claim{format: QCOW2}
		case "avhd":
			return claim{format: VHD}
		case "avhdx":
			return claim{format: VHDX}
		default:
			c := claim{format: formatNames[word], foreign: findByExtension(word)}
			if c != (claim{}) {
				return c
			}
		}
	}
	return claim{}
}

// decompressedName returns path without the extension of a compression that we
// read, if that is what it claims: x.qcow2.gz becomes x.qcow2.
func decompressedName(path string) string {
	kind := claimOf(path).foreign
	if kind == nil || kind.codec == nil {
		return path
	}
	dir, name := filepath.Split(path)
	name = strings.ToLower(name)
	for _, match := range slices.Backward(extension.FindAllStringSubmatchIndex(name, -1)) {
		if slices.Contains(kind.extensions, name[match[2]:match[3]]) {
			return dir + name[:match[0]]
		}
	}
	return path
}

func findByExtension(word string) *foreign {
	return findForeign(func(f foreign) bool { return slices.Contains(f.extensions, word) })
}
