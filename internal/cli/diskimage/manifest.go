package diskimage

import (
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"hash"
	"io"
	"path"
	"regexp"
	"strings"

	"vhost-dedup/internal/base/fault"
)

// maxManifestBytes is enough for hundreds of files.
const maxManifestBytes = 64 << 10

// OpenSSL 3 writes SHA2-256 for SHA256.
var manifestLine = regexp.MustCompile(`(?m)^\x{feff}?SHA(?:2-)?(1|256|512) ?\((.+)\) ?= ?([[:xdigit:]]+)\s*$`)

// A manifest is an OVA's list of checksums, which is all that can show damage
// within one of its disks. It may come before the disk, after it, or not at all.
type manifest struct {
	expected  bool // the archive is an OVA
	dir, text string
	disk      string
	sums      map[string]hash.Hash // of the disk, by algorithm
}

// notice takes the beginning of each file in the archive.
func (m *manifest) notice(name string, head []byte) {
	switch strings.ToLower(path.Ext(name)) {
	case ".ovf":
		m.expected = true
	case ".mf":
		// Another machine's manifest must not take the place of the disk's own.
		if listed, _ := m.entry(); listed == "" && manifestLine.Match(head) {
			m.expected, m.dir, m.text = true, path.Dir(name), string(head)
		}
	}
}

// watch returns content, hashed on the way in every manner that may be asked for.
func (m *manifest) watch(disk string, content io.Reader) io.Reader {
	m.disk, m.sums = disk, map[string]hash.Hash{}
	// An OVA that was packed with "tar -c *" begins with its disks.
	expected := m.expected || claimOf(decompressedName(disk)).format == VMDK
	listed, _ := m.entry()
	for algorithm, sum := range map[string]hash.Hash{"SHA1": sha1.New(), "SHA256": sha256.New(), "SHA512": sha512.New()} {
		if algorithm == listed || expected && listed == "" {
			m.sums[algorithm], content = sum, io.TeeReader(content, sum)
		}
	}
	return content
}

func (m *manifest) entry() (algorithm, digest string) {
	for _, line := range manifestLine.FindAllStringSubmatch(m.text, -1) {
		if m.disk == path.Join(m.dir, line[2]) || m.disk == path.Join(m.dir, path.Base(line[2])) {
			return "SHA" + line[1], line[3]
		}
	}
	return "", ""
}

func (m *manifest) verify() error {
	algorithm, digest := m.entry()
	switch sum := m.sums[algorithm]; {
	case algorithm == "":
	case sum == nil:
		return fault.Invalid.Errorf("the archive's manifest comes too late to be checked in one pass; save the archive uncompressed, and name that file")
	case !strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), digest):
		return fault.Damaged.Errorf("it is damaged: it fails the %s checksum in the archive's manifest; copy or download it again", algorithm)
	}
	return nil
}
