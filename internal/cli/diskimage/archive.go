package diskimage

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"strconv"
	"strings"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/manifest"
	"vhost-dedup/internal/cli/diskimage/vmdk"
)

const archiveWhat = "tar archive"

// An archive is one pass through a tar file, such as an OVA, in search of a disk.
// Nothing is ever written under a member's name.
type archive struct {
	ctx     context.Context
	outer   *input
	from    io.Reader // outer, or its file
	members *tar.Reader
	wanted  string // empty: the only disk

	ended  bool
	unread *tarMember // what next returns first

	files, disks, matches nameList

	manifest      *manifest.Manifest
	manifestKnown bool // from an earlier pass
	isOVA         bool

	chunked string // the disk, if it is in chunks
	chunks  int    // how many of them have been reached
	joined  string // the file whose chunks are being read, so that none may be skipped

	shortChunk bool // the latest is shorter than the first, as only the last can be
}

// A tarMember is the file that an archive has come to.
type tarMember struct {
	name string
	size int64
	head []byte
	rest io.Reader
}

func (m *tarMember) content() io.Reader { return io.MultiReader(bytes.NewReader(m.head), m.rest) }

// extract returns the member that is wanted. Only the archive's end shows that
// there is no other, so that is when the member's input may fail, or warn.
func (i *Image) extract(ctx context.Context, outer *input) (*input, error) {
	a := newArchive(ctx, outer, outer, i.options.Disk)
	if outer.file != nil {
		// A file can be skipped through, so a mistake need not cost a whole disk's time.
		trial := newArchive(ctx, outer, io.NewSectionReader(outer.file, 0, outer.file.Size()), a.wanted)
		if err := trial.finish(); err != nil {
			return nil, err
		}
		_, _ = outer.file.Seek(0, io.SeekStart) // never fails
		a = newArchive(ctx, outer, outer.file, a.wanted)
		a.manifest, a.manifestKnown = trial.manifest, true
	}
	member, err := a.nextMatch()
	if err != nil {
		return nil, err
	} else if member == nil {
		return nil, a.checkMatches()
	}
	name, content := a.diskName(member), member.content()
	if name != member.name {
		content = a.joinChunks(name, member)
	}
	return outer.inner(ctx, archiveWhat, a.watch(name, content), name, member.size, func() error {
		if err := a.finish(); err != nil {
			return err
		}
		if a.mayLackChunks() {
			i.warnf("nothing shows that the archive has the last chunk of %q, %s", name, mayBeTruncated)
		}
		warning, err := a.manifest.Verify(name)
		if warning != "" {
			i.warnf("%s", warning)
		}
		return err
	}), nil
}

func newArchive(ctx context.Context, outer *input, from io.Reader, wanted string) *archive {
	if wanted != "" {
		wanted = path.Clean(wanted)
	}
	return &archive{ctx: ctx, outer: outer, from: from, members: tar.NewReader(noEOFReader{from}), wanted: wanted, manifest: new(manifest.Manifest)}
}

func (a *archive) watch(name string, content io.Reader) io.Reader {
	// An OVA that was packed with "tar -c *" begins with its disks.
	mayFollow := !a.manifestKnown && (a.isOVA || hintOf(decompressedName(name)).format == VMDK)
	return a.manifest.Watch(name, content, mayFollow)
}

// noEOFReader makes an error of the end of an archive's bytes. Package tar stops at
// the closing mark, but would also accept an archive that is cut between members.
type noEOFReader struct{ from io.Reader }

func (e noEOFReader) Read(p []byte) (int, error) {
	n, err := e.from.Read(p)
	if errors.Is(err, io.EOF) {
		if err = nil; n == 0 {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}

func (e noEOFReader) Seek(offset int64, whence int) (int64, error) {
	if file, ok := e.from.(io.Seeker); ok {
		return file.Seek(offset, whence)
	}
	return 0, errors.ErrUnsupported
}

// next returns the next file, or nil at the archive's end.
func (a *archive) next() (*tarMember, error) {
	if member := a.unread; member != nil {
		a.unread = nil
		return member, nil
	}
	for !a.ended && a.ctx.Err() == nil {
		header, err := a.members.Next()
		if a.ended = errors.Is(err, io.EOF); a.ended {
			break
		} else if err != nil {
			return nil, a.outer.explain(archiveWhat, err)
		}
		if header.Typeflag != tar.TypeReg && header.Typeflag != tar.TypeGNUSparse {
			continue
		}
		name, limit := path.Clean(header.Name), int64(sampleBytes)
		isManifest := manifest.Is(name) && !a.manifestKnown
		if isManifest {
			limit = manifest.MaxBytes
		}
		head := make([]byte, min(header.Size, limit))
		if _, err := io.ReadFull(a.members, head); err != nil {
			return nil, a.outer.explain(archiveWhat, err)
		}
		if isManifest {
			a.manifest.Add(name, head)
		}
		a.isOVA = a.isOVA || isManifest || strings.EqualFold(path.Ext(name), ".ovf")
		a.files.add(name)
		return &tarMember{name, header.Size, head, a.members}, nil
	}
	return nil, a.ctx.Err()
}

// diskName returns the name of the file that member is, or is a chunk of.
func (a *archive) diskName(member *tarMember) string {
	if member.name == a.wanted {
		return member.name
	}
	return chunkSuffix.ReplaceAllString(member.name, "")
}

// nextMatch returns no member at the archive's end.
func (a *archive) nextMatch() (*tarMember, error) {
	for {
		member, err := a.next()
		if member == nil {
			return nil, err
		}
		name := a.diskName(member)
		isDisk := sampleOf(name, member.head, nil, member.size).looksLikeDisk()
		matches := a.wanted == "" && isDisk || a.wanted == name
		switch {
		case name == member.name:
		case member.name == chunkName(name, 0):
			if matches {
				a.chunked, a.chunks = name, 1
			}
		case member.name == chunkName(a.chunked, a.chunks) && name != a.joined:
			a.chunks++
			continue
		case matches || name == a.chunked:
			return nil, misplacedChunk(member.name)
		default:
			continue
		}
		if isDisk {
			a.disks.add(name)
		}
		if matches {
			a.matches.add(name)
			return member, nil
		}
	}
}

// looksLikeDisk tells an archive's disks from the descriptions, checksums, CDs
// and firmware that travel with them.
func (s sample) looksLikeDisk() bool {
	name := strings.ToLower(path.Base(decompressedName(s.name)))
	switch {
	case s.length == 0, vmdk.IsDescriptor(s.head), s.describeText() != "", strings.HasPrefix(name, "._"): // the last is a Mac's attributes
		return false
	default:
		return s.format() != "" || hintOf(name).format != "" || path.Ext(name) == ".img" || path.Ext(name) == ".dd"
	}
}

// finish reads what is left of the archive, and judges the whole.
func (a *archive) finish() error {
	for {
		if member, err := a.nextMatch(); err != nil {
			return err
		} else if member == nil {
			break
		}
	}
	if err := a.checkRest(); err != nil {
		return err
	}
	if err := a.checkMatches(); err != nil {
		return err
	}
	return a.checkLastChunk()
}

// checkRest reads on from the closing mark, to a compression's checksum. Unless
// the user has named the disk, what lies there may be the data that was meant.
func (a *archive) checkRest() error {
	buffer := make([]byte, headBytes)
	for a.ctx.Err() == nil {
		n, err := a.from.Read(buffer)
		switch {
		case a.wanted == "" && bytes.Count(buffer[:n], []byte{0}) < n:
			return fault.Invalid.Errorf("data follows the archive's end, so it may be several archives, or a disk that begins with one; choose a file of the first with --disk (%s), %s", a.files, orTakeRaw)
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
	}
	return a.ctx.Err()
}

func (a *archive) checkMatches() error {
	switch {
	case a.matches.count == 1:
		return nil
	case a.wanted != "" && a.matches.count > 1:
		return fault.Invalid.Errorf("the archive has %d files named %q; extract the right one first", a.matches.count, a.wanted)
	case a.wanted != "" && a.disks.count > 0:
		return fault.NotFound.Errorf("the archive has no file %q; give --disk one of its disks: %s", a.wanted, a.disks)
	case a.disks.count > 1:
		return fault.Invalid.Errorf("the archive holds %d disks; choose one with --disk: %s", a.disks.count, a.disks)
	case a.files.count == 0:
		return fault.Invalid.Errorf("the archive holds no files")
	default:
		return fault.Invalid.Errorf("the archive holds nothing that looks like a disk; if one of its files is, choose it with --disk: %s", a.files)
	}
}

// A nameList counts names, and keeps as many as a message can show.
type nameList struct {
	quoted []string
	count  int
}

func (l *nameList) add(name string) {
	const maxNames, maxNameBytes = 32, 256
	if l.count++; l.count <= maxNames {
		l.quoted = append(l.quoted, strconv.Quote(name[:min(len(name), maxNameBytes)]))
	}
}

func (l nameList) String() string {
	text := strings.Join(l.quoted, ", ")
	if more := l.count - len(l.quoted); more > 0 {
		text += fmt.Sprintf(", and %d more", more)
	}
	return text
}
