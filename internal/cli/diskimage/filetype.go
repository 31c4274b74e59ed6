package diskimage

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/compression"
)

// A container is a type of file that has a disk in it, and is none of the Formats.
// Only the common ones are listed, to be unpacked or refused with a remedy. Any
// other is taken for raw, with the warning that nothing shows it to be a disk.
type container struct {
	what       string // completes "it is ..."
	remedy     string // how to get a readable image out of it
	compressor string // the program that makes one from a stream, if it is a compression
	extensions []string
	signatures []signature

	codec *compression.Codec // set for a compression that we read and write
	isTar bool
}

func (f *container) unpackable() bool { return f.codec != nil || f.isTar }

// A signature is the bytes at an offset, which counts from the end if negative.
// None is shorter than three bytes, or raw disks would match by chance.
type signature struct {
	offset int
	magic  string
}

func startsWith(magics ...string) (signatures []signature) {
	for _, magic := range magics {
		signatures = append(signatures, signature{0, magic})
	}
	return signatures
}

func compressed(what, program string, signatures []signature, extensions ...string) container {
	kind := otherFormat(what, fmt.Sprintf("unpack it first with \"%s -d\"", program), signatures, extensions...)
	kind.compressor = program
	return kind
}

func supported(what string, codec *compression.Codec, signatures []signature, extensions ...string) container {
	kind := compressed(what, codec.Name, signatures, extensions...)
	kind.codec = codec
	return kind
}

func otherFormat(what, remedy string, signatures []signature, extensions ...string) container {
	return container{what: what, remedy: remedy, extensions: extensions, signatures: signatures}
}

const (
	extractIt = "extract the disk from it first"
	convertIt = `convert it first with "qemu-img convert"`
	restoreIt = "turn it into a raw image with the program that made it"
)

var containers = []container{
	supported("a gzip file", compression.Gzip, startsWith("\x1f\x8b\x08"), "gz", "gzip"),
	supported("an xz file", compression.XZ, startsWith("\xfd7zXZ\x00"), "xz"),
	supported("a zstd file", compression.Zstd, startsWith("\x28\xb5\x2f\xfd", "\x50\x2a\x4d\x18"), "zst", "zstd"), // pzstd begins with a skippable frame
	supported("a bzip2 file", compression.Bzip2, []signature{{4, "1AY&SY"}}, "bz2", "bzip2"),
	compressed("an lz4 file", "lz4", startsWith("\x04\x22\x4d\x18", "\x02\x21\x4c\x18"), "lz4"),
	compressed("an lzma file", "lzma", []signature{{4, "\x00\xff\xff\xff\xff\xff\xff\xff\xff\x00"}, {0, "\x5d\x00\x00\x80\x00"}}, "lzma"),
	compressed("an lzip file", "lzip", startsWith("LZIP\x01"), "lz"),
	compressed("an lzop file", "lzop", startsWith("\x89LZO\x00"), "lzo"),
	compressed("a brotli file", "brotli", nil, "br"),
	compressed("a .Z file", "compress", startsWith("\x1f\x9d\x90"), "z"),

	{
		what: "a tar or OVA archive", remedy: extractIt, isTar: true, signatures: []signature{{257, "ustar"}},
		extensions: []string{"tar", "ova", "xva", "box", "tgz", "txz", "tbz", "tbz2", "tzst"},
	},
	otherFormat("a zip archive", extractIt, startsWith("PK\x03\x04", "PK\x07\x08"), "zip"),
	otherFormat("a 7z archive", extractIt, startsWith("7z\xbc\xaf\x27\x1c"), "7z"),
	otherFormat("a RAR archive", extractIt, startsWith("Rar!\x1a\x07"), "rar"),
	otherFormat("a Proxmox backup", extractIt, startsWith("VMA\x00"), "vma"),

	otherFormat("a qcow image of version 1", convertIt, startsWith("QFI\xfb\x00\x00\x00\x01"), "qcow"),
	otherFormat("a QED image", convertIt, startsWith("QED\x00"), "qed"),
	otherFormat("a Parallels image", convertIt, startsWith("WithoutFreeSpace", "WithouFreSpacExt"), "hds"),
	otherFormat("an Apple disk image", convertIt, []signature{{-512, "koly\x00\x00\x00\x04"}}, "dmg"),
	otherFormat("an Android sparse image", restoreIt, startsWith("\x3a\xff\x26\xed"), "simg"),

	// Either QEMU or the guest holds the key, and nothing in the image tells which.
	otherFormat("encrypted with LUKS", `unless the guest unlocks it itself, decrypt it with "qemu-img convert"`, startsWith("LUKS\xba\xbe\x00\x01")),
	otherFormat("an encrypted file", "decrypt it first", startsWith("age-encryption.org/", "Salted__", "-----BEGIN PGP MESSAGE"), "age", "gpg", "pgp"),
}

// findContainer returns the first kind that matches, or nil.
func findContainer(matches func(container) bool) *container {
	if i := slices.IndexFunc(containers, matches); i >= 0 {
		return &containers[i]
	}
	return nil
}

const orTakeRaw = "or take its bytes as they are with --format raw"

func (f *container) refuse() error {
	return fault.Invalid.Errorf("it is %s; %s, %s", f.what, f.remedy, orTakeRaw)
}

// A nameHint is what a file's name says that it holds. At most one field is set.
type nameHint struct {
	format    Format
	container *container
	anyDisk   bool // as .img does, which is given to every format
}

var (
	// An extension ends where a download's query or a copy's number begins.
	extension = regexp.MustCompile(`\.([a-z0-9]+)`)

	// VMware's names for the parts of a disk that lie beside its descriptor.
	vmdkPartName = regexp.MustCompile(`(?i)-([fs]\d{3,}|delta|sesparse|ctk)\.vmdk$`)
)

// hintOf reads the last extension that means something: x.qcow2.gz claims to be
// gzip, x.qcow2.raw to be raw, and x.qcow2.bak to be qcow2.
func hintOf(path string) nameHint {
	name := strings.ToLower(filepath.Base(path))
	if strings.HasSuffix(name, "-flat.vmdk") {
		return nameHint{format: Raw}
	}
	for _, match := range slices.Backward(extension.FindAllStringSubmatch(name, -1)) {
		switch word := match[1]; word {
		case "img", "iso", "dd", "bin":
			return nameHint{anyDisk: true}
		case "br": // also ends the names of hosts in Brazil
			if inner := hintOf(name[:strings.LastIndex(name, ".br")]); inner == (nameHint{}) {
				return inner
			}
			return nameHint{container: findByExtension(word)}
		case "qc2":
			return nameHint{format: QCOW2}
		case "avhd":
			return nameHint{format: VHD}
		case "avhdx":
			return nameHint{format: VHDX}
		default:
			c := nameHint{format: formatNames[word], container: findByExtension(word)}
			if c != (nameHint{}) {
				return c
			}
		}
	}
	return nameHint{}
}

// decompressedName returns path without the extension of a compression that we
// read, if that is what it claims: x.qcow2.gz becomes x.qcow2.
func decompressedName(path string) string {
	kind := hintOf(path).container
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

func findByExtension(word string) *container {
	return findContainer(func(f container) bool { return slices.Contains(f.extensions, word) })
}
