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
)

const archiveWhat = "tar archive"

// An archive is one pass through a tar file, such as an OVA, in search of a disk.
// Nothing is ever written under a member's name.
type archive struct {
	ctx     context.Context
	outer   *feed
	from    io.Reader // outer, or its file
	members *tar.Reader
	wanted  string // empty: the only disk

	files, disks, matches nameList
	manifest              manifest
}

// extract returns the member that is wanted. Only the archive's end shows that
// there is no other, so that is when the member's feed may fail.
func extract(ctx context.Context, outer *feed, wanted string) (*feed, error) {
	var from io.Reader = outer
	var hasManifest bool
	if outer.file != nil {
		// A file can be skipped through, so a mistake need not cost a whole disk's time.
		trial := newArchive(ctx, outer, io.NewSectionReader(outer.file, 0, outer.file.Size()), wanted)
		if err := trial.finish(); err != nil {
			return nil, err
		}
		from, hasManifest = outer.file, trial.manifest.text != ""
		_, _ = outer.file.Seek(0, io.SeekStart) // never fails
	}
	a := newArchive(ctx, outer, from, wanted)
	a.manifest.expected = hasManifest
	member, content, err := a.nextMatch()
	if err != nil {
		return nil, err
	} else if member == nil {
		return nil, a.checkMatches()
	}
	content = a.manifest.watch(member.Name, content)
	return outer.inner(ctx, archiveWhat, content, member.Name, member.Size, a.finish), nil
}

func newArchive(ctx context.Context, outer *feed, from io.Reader, wanted string) *archive {
	return &archive{ctx: ctx, outer: outer, from: from, members: tar.NewReader(endless{from}), wanted: wanted}
}

// endless makes an error of the end of an archive's bytes. Package tar stops at
// the closing mark, but would also accept an archive that is cut between members.
type endless struct{ from io.Reader }

func (e endless) Read(p []byte) (int, error) {
	n, err := e.from.Read(p)
	if errors.Is(err, io.EOF) {
		if err = nil; n == 0 {
			err = io.ErrUnexpectedEOF
		}
	}
	return n, err
}

func (e endless) Seek(offset int64, whence int) (int64, error) {
	if file, ok := e.from.(io.Seeker); ok {
		return file.Seek(offset, whence)
	}
	return 0, errors.ErrUnsupported
}

// nextMatch returns no member at the archive's end.
func (a *archive) nextMatch() (*tar.Header, io.Reader, error) {
	for a.ctx.Err() == nil {
		member, err := a.members.Next()
		if errors.Is(err, io.EOF) {
			return nil, nil, nil
		} else if err != nil {
			return nil, nil, a.outer.blame(archiveWhat, err)
		}
		if member.Typeflag != tar.TypeReg && member.Typeflag != tar.TypeGNUSparse {
			continue
		}
		member.Name = path.Clean(member.Name)
		head := make([]byte, min(member.Size, maxManifestBytes))
		if _, err := io.ReadFull(a.members, head); err != nil {
			return nil, nil, a.outer.blame(archiveWhat, err)
		}
		a.files.add(member.Name)
		a.manifest.notice(member.Name, head)
		isDisk := sampleOf(member.Name, head, nil, member.Size).looksLikeDisk()
		if isDisk {
			a.disks.add(member.Name)
		}
		if a.wanted == "" && isDisk || a.wanted != "" && path.Clean(a.wanted) == member.Name {
			a.matches.add(member.Name)
			return member, io.MultiReader(bytes.NewReader(head), a.members), nil
		}
	}
	return nil, nil, a.ctx.Err()
}

// looksLikeDisk tells an archive's disks from the descriptions, checksums, CDs
// and firmware that travel with them.
func (s sample) looksLikeDisk() bool {
	name := strings.ToLower(path.Base(decompressedName(s.name)))
	switch {
	case s.length == 0, isVMDKDescriptor(s.head), s.describeText() != "", strings.HasPrefix(name, "._"): // the last is a Mac's attributes
		return false
	default:
		return s.format() != "" || claimOf(name).format != "" || path.Ext(name) == ".img" || path.Ext(name) == ".dd"
	}
}

// finish reads what is left of the archive, and judges the whole.
func (a *archive) finish() error {
	for {
		if member, _, err := a.nextMatch(); err != nil {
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
	return a.manifest.verify()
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
