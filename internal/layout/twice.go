package layout

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"
)

// A small file whose loss would do harm has its content twice, in two halves of whole pages. A half
// is the content, spaces, and a line with the content's length and checksum. Earlier releases wrote
// the content alone.
const (
	pageSize      = 4096
	trailerFormat = "\n%08x %08x\n"
	trailerSize   = 19
	maxSmallFile  = 64 << 20
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

var errChecksum = errors.New("it fails its checksum")

// padded appends spaces up to so many bytes before the end of a page. A write of whole pages
// needs no read, which a bad sector would fail.
func padded(content []byte, short int) []byte {
	return append(bytes.Clone(content), bytes.Repeat([]byte{' '}, -(len(content)+short)&(pageSize-1))...)
}

func half(content []byte) []byte {
	return fmt.Appendf(padded(content, trailerSize), trailerFormat, len(content), crc32.Checksum(content, castagnoli))
}

func twice(content []byte) []byte { return bytes.Repeat(half(content), 2) }

func readHalf(file io.ReaderAt, offset, size int64) ([]byte, error) {
	b := make([]byte, size)
	if _, err := file.ReadAt(b, offset); err != nil {
		return nil, err
	}
	var length uint32
	_, _ = fmt.Sscanf(string(b[size-trailerSize+1:]), "%x", &length) // the comparison tells
	if content := b[:min(int64(length), size)]; bytes.Equal(half(content), b) {
		return content, nil
	}
	return nil, errChecksum
}

// A smallFile is one that has been read.
type smallFile struct {
	content []byte
	single  bool  // it has no second half
	fault   error // of one half
	faultAt int64
}

func readSmall(file io.ReaderAt, size int64) (f smallFile, err error) {
	if size > maxSmallFile {
		return f, fmt.Errorf("it has over %d bytes", maxSmallFile)
	}
	paged := size > 0 && size%pageSize == 0
	if paged && size%(2*pageSize) == 0 {
		first, errFirst := readHalf(file, 0, size/2)
		second, errSecond := readHalf(file, size/2, size/2)
		switch {
		case errFirst == nil:
			return smallFile{content: first, fault: errSecond, faultAt: size / 2}, nil
		case errSecond == nil:
			return smallFile{content: second, fault: errFirst}, nil
		}
	}
	if f.single = true; paged { // a full filesystem has cut it short
		if f.content, err = readHalf(file, 0, size); err == nil {
			return f, nil
		}
	}
	if f.content, err = io.ReadAll(io.NewSectionReader(file, 0, size)); err == nil && paged && !json.Valid(f.content) {
		err = errChecksum
	}
	return f, err
}

// openSmall tells mended, if that is set, of a bad half, which it writes again.
func openSmall(path string, mended func(error)) (f smallFile, err error) {
	file, err := os.Open(path)
	if err != nil {
		return f, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return f, err
	}
	if mended != nil {
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // the kernel's copy would hide damage
	}
	if f, err = readSmall(file, info.Size()); err != nil {
		return f, fmt.Errorf("read %s: %w", path, err)
	}
	if f.fault != nil && mended != nil {
		mended(errors.Join(fmt.Errorf("half of %s: %w", path, f.fault), f.mend(path, info)))
	}
	return f, nil
}

// mend writes in place, and only to the file that was read. So it cannot undo a replacement.
func (f *smallFile) mend(path string, read fs.FileInfo) error {
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	if now, err := file.Stat(); err != nil || !os.SameFile(now, read) {
		return cmp.Or(err, file.Close())
	}
	_, err = file.WriteAt(half(f.content), f.faultAt)
	return cmp.Or(err, file.Sync(), file.Close())
}

// ReadFile returns what ReplaceFile has written, which must not run meanwhile. It tells
// mended of a bad half, and gives the file of an earlier release its second.
func ReadFile(path string, mended func(error)) ([]byte, error) {
	f, err := openSmall(path, mended)
	if err == nil && f.single {
		_ = ReplaceFile(path, f.content) // the next read tries again
	}
	return f.content, err
}

// VerifyFiles is ReadFile for all that a directory has, while they may be replaced. It returns the errors of those that are lost.
func VerifyFiles(dir string, mended func(error)) (lost []error) {
	entries, _ := os.ReadDir(dir) // their readers report that
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), TempSuffix) {
			continue
		}
		if _, err := openSmall(filepath.Join(dir, entry.Name()), mended); err != nil && !errors.Is(err, fs.ErrNotExist) {
			lost = append(lost, err)
		}
	}
	return lost
}

// Overwrite writes a file in place and in one call, and does not sync it.
func Overwrite(path string, content []byte) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	b := twice(content)
	n, err := file.Write(b)
	if n >= len(b)/2 { // a full filesystem may have room for one half
		err = file.Truncate(int64(n - n%(len(b)/2)))
	}
	return errors.Join(err, file.Close())
}

// ReadOverwritten returns what Overwrite has written, and the fault of a half, which the next mends.
func ReadOverwritten(path string) (content []byte, fault, err error) {
	f, err := openSmall(path, nil)
	if f.fault != nil {
		fault = fmt.Errorf("half of %s: %w", path, f.fault)
	}
	return f.content, fault, err
}
