package diskimage

import (
	"fmt"
	"slices"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/compression"
)

// A foreign is a kind of file that has a disk in it, and is none of the Formats.
// Only the common ones are listed, to be unpacked or refused with a remedy. Any
// other is taken for raw, with the warning that nothing shows it to be a disk.
type foreign struct {
	what       string // completes "it is ..."
	remedy     string // how to get a readable image out of it
	compressor string // the program that makes one from a stream, if it is a compression
	extensions []string
	signatures []signature

	codec *compression.Codec // set for a compression that we read and write
	isTar bool
}

func (f *foreign) unpackable() bool { return f.codec != nil || f.isTar }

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

func compressed(what, program string, signatures []signature, extensions ...string) foreign {
	kind := container(what, fmt.Sprintf("unpack it first with \"%s -d\"", program), signatures, extensions...)
	kind.compressor = program
	return kind
}

func supported(what string, codec *compression.Codec, signatures []signature, extensions ...string) foreign {
	kind := compressed(what, codec.Name, signatures, extensions...)
	kind.codec = codec
	return kind
}

func container(what, remedy string, signatures []signature, extensions ...string) foreign {
	return foreign{what: what, remedy: remedy, extensions: extensions, signatures: signatures}
}

const (
	extractIt = "extract the disk from it first"
	convertIt = `convert it first with "qemu-img convert"`
	restoreIt = "turn it into a raw image with the program that made it"
)

var foreigners = []foreign{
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
	container("a zip archive", extractIt, startsWith("PK\x03\x04", "PK\x07\x08"), "zip"),
	container("a 7z archive", extractIt, startsWith("7z\xbc\xaf\x27\x1c"), "7z"),
	container("a RAR archive", extractIt, startsWith("Rar!\x1a\x07"), "rar"),
	container("a Proxmox backup", extractIt, startsWith("VMA\x00"), "vma"),

	container("a qcow image of version 1", convertIt, startsWith("QFI\xfb\x00\x00\x00\x01"), "qcow"),
	container("a QED image", convertIt, startsWith("QED\x00"), "qed"),
	container("a Parallels image", convertIt, startsWith("WithoutFreeSpace", "WithouFreSpacExt"), "hds"),
	container("an Apple disk image", convertIt, []signature{{-512, "koly\x00\x00\x00\x04"}}, "dmg"),
	container("an Android sparse image", restoreIt, startsWith("\x3a\xff\x26\xed"), "simg"),

	// Either QEMU or the guest holds the key, and nothing in the image tells which.
	container("encrypted with LUKS", `unless the guest unlocks it itself, decrypt it with "qemu-img convert"`, startsWith("LUKS\xba\xbe\x00\x01")),
	container("an encrypted file", "decrypt it first", startsWith("age-encryption.org/", "Salted__", "-----BEGIN PGP MESSAGE"), "age", "gpg", "pgp"),
}

// findForeign returns the first kind that matches, or nil.
func findForeign(matches func(foreign) bool) *foreign {
	if i := slices.IndexFunc(foreigners, matches); i >= 0 {
		return &foreigners[i]
	}
	return nil
}

const orTakeRaw = "or take its bytes as they are with --format raw"

func (f *foreign) refuse() error {
	return fault.Invalid.Errorf("it is %s; %s, %s", f.what, f.remedy, orTakeRaw)
}
