// Package manifest checks the disk of an OVA against the archive's list of
// checksums, which is all that can show damage within it. The archive is read
// once, and the list may come before the disk, after it, or not at all.
package manifest

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/hex"
	"fmt"
	"hash"
	"io"
	"path"
	"regexp"
	"slices"
	"strings"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/textfile"
)

// MaxBytes is how much is read of an archive's manifests together: enough for
// thousands of files. A disk that is listed beyond that counts as not listed.
const MaxBytes = 1 << 20

var (
	algorithms = map[string]func() hash.Hash{
		"MD5": md5.New, "SHA1": sha1.New, "SHA224": sha256.New224, "SHA256": sha256.New, "SHA384": sha512.New384, "SHA512": sha512.New,
	}
	// usual are the algorithms that are computed in case a manifest follows.
	usual = []string{"SHA1", "SHA256", "SHA512"}

	// tagged is the standard's form, and OpenSSL's, which writes SHA2-256 for SHA256.
	tagged = regexp.MustCompile(`(?i)^(MD|SHA)(?:2-|[-_ ])?(\d+)\s*\((.+)\)\s*=\s*([[:xdigit:]]+)$`)
	// untagged is the form of sha256sum, where the digest's length tells the algorithm.
	untagged = regexp.MustCompile(`^([[:xdigit:]]+)\s+\*?(.+)$`)
)

type entry struct{ dir, name, algorithm, digest string }

// A Manifest is what an archive's manifests list. The zero value is ready for use.
type Manifest struct {
	entries    []entry
	bytes      int
	file       string // the last manifest
	unreadable string // the first line that is no entry

	watched []watchedFile
}

type watchedFile struct {
	name string
	sums map[string]hash.Hash // by algorithm
}

// Is tells a manifest by its name in the archive.
func Is(name string) bool {
	return strings.EqualFold(path.Ext(name), ".mf") && !strings.HasPrefix(path.Base(name), "._") // a Mac's attributes
}

// Add takes the manifest of this name in the archive.
func (m *Manifest) Add(name string, content []byte) {
	m.file = name
	whole := len(content) < MaxBytes-m.bytes
	content = content[:min(len(content), MaxBytes-m.bytes)]
	m.bytes += len(content)
	for line := range strings.Lines(textfile.Decode(content)) {
		if !whole && !strings.HasSuffix(line, "\n") {
			break
		}
		line = strings.TrimSpace(line)
		if e := parse(line); algorithms[e.algorithm] != nil {
			e.dir = path.Dir(name)
			m.entries = append(m.entries, e)
		} else if m.unreadable == "" && !strings.HasPrefix(line, "#") {
			m.unreadable = line
		}
	}
}

func parse(line string) entry {
	if match := tagged.FindStringSubmatch(line); match != nil {
		return entry{name: match[3], algorithm: strings.ToUpper(match[1]) + match[2], digest: match[4]}
	}
	if match := untagged.FindStringSubmatch(line); match != nil {
		for algorithm, newHash := range algorithms {
			if len(match[1]) == hex.EncodedLen(newHash().Size()) {
				return entry{name: match[2], algorithm: algorithm, digest: match[1]}
			}
		}
	}
	return entry{}
}

// find prefers the file's exact name to one that was written in another directory,
// or on a system that ignores case.
func (m *Manifest) find(file string) (entry, bool) {
	at := slices.IndexFunc(m.entries, func(e entry) bool { return path.Join(e.dir, e.name) == file })
	if at < 0 {
		at = slices.IndexFunc(m.entries, func(e entry) bool {
			base := e.name[strings.LastIndexAny(e.name, `/\`)+1:]
			return strings.EqualFold(path.Join(e.dir, strings.Trim(base, ` "`)), file)
		})
	}
	if at < 0 {
		return entry{}, false
	}
	return m.entries[at], true
}

// Lists reports whether the file has a checksum.
func (m *Manifest) Lists(file string) bool {
	_, listed := m.find(file)
	return listed
}

// Watch returns the file's content, hashed on the way for Verify. If a manifest
// may follow, a file that is not listed yet is hashed in all the usual ways.
func (m *Manifest) Watch(file string, content io.Reader, mayFollow bool) io.Reader {
	var wanted []string
	if e, listed := m.find(file); listed {
		wanted = []string{e.algorithm}
	} else if mayFollow {
		wanted = usual
	}
	sums := map[string]hash.Hash{}
	for _, algorithm := range wanted {
		sums[algorithm] = algorithms[algorithm]()
		content = io.TeeReader(content, sums[algorithm])
	}
	m.watched = append(m.watched, watchedFile{file, sums})
	return content
}

// Verify judges what was watched: the disk, and its chunks if it has any. It warns
// if there is a manifest, and that vouches neither for the disk nor for every chunk.
func (m *Manifest) Verify(disk string) (warning string, err error) {
	const remedy = "save the archive uncompressed, and name that file"
	wholeVerified, chunksVerified := false, len(m.watched) > 1
	cause := fmt.Sprintf("the archive's manifest %.256q does not cover it", m.file)
	if m.unreadable != "" {
		cause = fmt.Sprintf("the line %.100q of the archive's manifest cannot be read", m.unreadable)
	}
	for _, file := range m.watched {
		e, listed := m.find(file.name)
		sum := file.sums[e.algorithm]
		if file.name == disk {
			wholeVerified = sum != nil
		} else if sum == nil {
			chunksVerified = false
		}
		switch {
		case !listed:
		case sum == nil && slices.Contains(usual, e.algorithm):
			return "", fault.Invalid.Errorf("the archive's manifest comes too late to be checked in one pass; %s", remedy)
		case sum == nil:
			cause = fmt.Sprintf("the archive's manifest asks for %s too late; %s", e.algorithm, remedy)
		case !strings.EqualFold(hex.EncodeToString(sum.Sum(nil)), e.digest):
			return "", fault.Damaged.Errorf("it or the archive's manifest is damaged: %.256q fails its %s checksum; copy or download it again", file.name, e.algorithm)
		}
	}
	if m.file == "" || wholeVerified || chunksVerified {
		return "", nil
	}
	return "the disk was not verified, since " + cause, nil
}
