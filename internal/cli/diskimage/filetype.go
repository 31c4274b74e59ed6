package diskimage

import (
	"cmp"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"vhost-dedup/internal/cli/diskimage/compression"
)

// A container is a type of file that has a disk in it, and is none of the Formats.
// Only the common ones are listed, to be unpacked or refused with a remedy. Any
// other is taken for raw, with the warning that nothing shows it to be a disk.
type container struct {
	what       string // completes "it is ..."
	remedy     string // how to get a readable image out of it
	extensions string
	signatures []signature
	codec      *compression.Codec // set for a compression that we read and write
}

// A signature is the bytes at an offset, which counts from the end if negative.
// None is shorter than three bytes, or raw disks would match by chance.
type signature struct {
	offset int
	magic  string
}

const (
	decompressIt = "decompress it first"
	extractIt    = "extract the disk from it first"
	convertIt    = `convert it first with "qemu-img convert"`
	orTakeRaw    = "or take its bytes as they are with --format raw"
)

var tarArchive = &container{"a tar or OVA archive", extractIt, "tar ova xva box tgz txz tbz tbz2 tzst", []signature{{257, "ustar"}}, nil}

// containers begins with those that can be unpacked.
var containers = []*container{
	{"a gzip file", decompressIt, "gz gzip", []signature{{0, "\x1f\x8b\x08"}}, compression.Gzip},
	{"an xz file", decompressIt, "xz", []signature{{0, "\xfd7zXZ\x00"}}, compression.XZ},
	{"a zstd file", decompressIt, "zst zstd", []signature{{0, "\x28\xb5\x2f\xfd"}, {0, "\x50\x2a\x4d\x18"}}, compression.Zstd}, // the second is pzstd's
	{"a bzip2 file", decompressIt, "bz2 bzip2", []signature{{4, "1AY&SY"}}, compression.Bzip2},
	tarArchive,

	{"an lz4 file", decompressIt, "lz4", []signature{{0, "\x04\x22\x4d\x18"}, {0, "\x02\x21\x4c\x18"}}, nil},
	{"an lzma file", decompressIt, "lzma", []signature{{4, "\x00\xff\xff\xff\xff\xff\xff\xff\xff\x00"}, {0, "\x5d\x00\x00\x80\x00"}}, nil},
	{"an lzip file", decompressIt, "lz", []signature{{0, "LZIP\x01"}}, nil},
	{"an lzop file", decompressIt, "lzo", []signature{{0, "\x89LZO\x00"}}, nil},
	{"a .Z file", decompressIt, "z", []signature{{0, "\x1f\x9d\x90"}}, nil},
	{"a brotli file", decompressIt, "br", nil, nil}, // it has no signature
	{"a zip archive", extractIt, "zip", []signature{{0, "PK\x03\x04"}, {0, "PK\x07\x08"}}, nil},
	{"a 7z archive", extractIt, "7z", []signature{{0, "7z\xbc\xaf\x27\x1c"}}, nil},
	{"a RAR archive", extractIt, "rar", []signature{{0, "Rar!\x1a\x07"}}, nil},
	{"a Proxmox backup", extractIt, "vma", []signature{{0, "VMA\x00"}}, nil},
	{"an Android sparse image", extractIt, "simg", []signature{{0, "\x3a\xff\x26\xed"}}, nil},
	{"a qcow image of version 1", convertIt, "qcow", []signature{{0, "QFI\xfb\x00\x00\x00\x01"}}, nil},
	{"a QED image", convertIt, "qed", []signature{{0, "QED\x00"}}, nil},
	{"a Parallels image", convertIt, "hds", []signature{{0, "WithoutFreeSpace"}, {0, "WithouFreSpacExt"}}, nil},
	{"an Apple disk image", convertIt, "dmg", []signature{{-512, "koly\x00\x00\x00\x04"}}, nil},
	{"an encrypted file", "decrypt it first", "age gpg pgp", []signature{{0, "age-encryption.org/"}, {0, "Salted__"}, {0, "-----BEGIN PGP MESSAGE"}}, nil},
	// Either QEMU or the guest holds the key, and nothing in the image tells which.
	{"encrypted with LUKS", `unless the guest unlocks it itself, decrypt it with "qemu-img convert"`, "", []signature{{0, "LUKS\xba\xbe\x00\x01"}}, nil},
}

// findContainer returns the first type that matches, or nil.
func findContainer(matches func(*container) bool) *container {
	if i := slices.IndexFunc(containers, matches); i >= 0 {
		return containers[i]
	}
	return nil
}

// A nameHint is what a file's name says that it holds: a format, a container or any disk.
type nameHint struct {
	format    Format
	container *container
	anyDisk   bool   // as .img does, which is given to every format
	stem      string // the path without that extension
}

var (
	// An extension ends where a download's query or a copy's number begins.
	extension        = regexp.MustCompile(`\.[a-z0-9]+`)
	formatExtensions = map[string]Format{"qc2": QCOW2, "avhd": VHD, "avhdx": VHDX} // beside formatNames
)

// hintOf reads the last extension that means something: x.qcow2.gz says gzip,
// x.qcow2.raw says raw, and x.qcow2.bak says qcow2.
func hintOf(path string) nameHint {
	dir, name := filepath.Split(path)
	if name = strings.ToLower(name); strings.HasSuffix(name, "-flat.vmdk") {
		return nameHint{format: Raw}
	}
	for _, at := range slices.Backward(extension.FindAllStringIndex(name, -1)) {
		word := name[at[0]+1 : at[1]]
		hint := nameHint{
			format:    cmp.Or(formatNames[word], formatExtensions[word]),
			container: findContainer(func(c *container) bool { return slices.Contains(strings.Fields(c.extensions), word) }),
			anyDisk:   slices.Contains([]string{"img", "iso", "dd", "bin"}, word),
		}
		if word == "br" && hintOf(name[:at[0]]) == (nameHint{}) { // it also ends the names of hosts in Brazil
			break
		}
		if hint != (nameHint{}) {
			hint.stem = dir + name[:at[0]]
			return hint
		}
	}
	return nameHint{}
}

// decompressedName returns path without the extension of a compression that we
// read, if that is what it says: x.qcow2.gz becomes x.qcow2.
func decompressedName(path string) string {
	if hint := hintOf(path); hint.container != nil && hint.container.codec != nil {
		return hint.stem
	}
	return path
}
