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

var manifestLine = regexp.MustCompile(`(?m)^(SHA\d+) ?\((.+)\) ?= ?([[:xdigit:]]+)\s*$`)

// A manifest is an OVA's list of checksums, which is all that can show damage
// within one of its disks. It may come before the disk, after it, or not at all.
type manifest struct {
	expected bool // the archive is an OVA
	text     string
	disk     string
	sums     map[string]hash.Hash // of the disk, by algorithm
}

// notice takes the beginning of each file in the archive.
func (m *manifest) notice(name string, head []byte) {
	switch strings.ToLower(path.Ext(name)) {
	case ".ovf":
		m.expected = true
	case ".mf":
		if manifestLine.Match(head) {
			m.expected, m.text = true, string(head)
		}
	}
}

// watch returns content, hashed on the way in every manner that may be asked for.
func (m *manifest) watch(disk string, content io.Reader) io.Reader {
	m.disk, m.sums = path.Base(disk), map[string]hash.Hash{}
	listed, _ := m.entry()
	for algorithm, sum := range map[string]hash.Hash{"SHA1": sha1.New(), "SHA256": sha256.New(), "SHA512": sha512.New()} {
		if algorithm == listed || m.expected && m.text == "" {
			m.sums[algorithm], content = sum, io.TeeReader(content, sum)
		}
	}
	return content
}

func (m *manifest) entry() (algorithm, digest string) {
	for _, line := range manifestLine.FindAllStringSubmatch(m.text, -1) {
		if path.Base(line[2]) == m.disk {
			return line[1], line[3]
		}
	}
	return "", ""
}

func (m *manifest) verify() error {
	algorithm, digest := m.entry()
	if sum := m.sums[algorithm]; sum != nil && !strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), digest) {
		return fault.Damaged.Errorf("it is damaged: it fails the %s checksum in the archive's manifest; copy or download it again", algorithm)
	}
	return nil
}
