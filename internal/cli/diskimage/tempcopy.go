package diskimage

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/size"
)

// A temporary copy leaves this much of its filesystem free, or a twentieth if
// that is less: the pool may be there too, with guests writing to it.
const maxReserveBytes = 1 << 30

// A tempCopy has no name, so not even a kill leaves it behind.
type tempCopy struct {
	*os.File
	dir     string
	path    string // by which we and QEMU's tools can open it
	reserve int64
}

// newTempCopy makes a copy that will take at least so many bytes.
func newTempCopy(atLeast int64, callbacks Callbacks) (*tempCopy, error) {
	t := &tempCopy{dir: cmp.Or(os.Getenv("TMPDIR"), "/var/tmp")} // /tmp is often RAM
	file, name, err := createTempFile(t.dir)
	if err != nil {
		return nil, fmt.Errorf("it needs a temporary copy: %w; set TMPDIR to another directory", err)
	}
	t.File = file
	if name != "" {
		err = os.Remove(name)
	}
	if err == nil {
		t.path, err = shareWithTools(file)
	}
	if err == nil {
		_, total := t.room()
		t.reserve = min(total/20, maxReserveBytes)
		err = t.checkRoom(atLeast)
	}
	if err == nil && callbacks.TempCopy != nil {
		err = callbacks.TempCopy(t.dir)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return t, nil
}

// room measures the filesystem. FUSE often tells no size, and is then taken on trust.
func (t *tempCopy) room() (free, total int64) {
	var stat unix.Statfs_t
	if unix.Fstatfs(int(t.Fd()), &stat) != nil || stat.Blocks == 0 {
		return math.MaxInt64, 0
	}
	inBytes := func(blocks uint64) int64 {
		return int64(min(blocks, uint64(math.MaxInt64/max(stat.Bsize, 1)))) * stat.Bsize
	}
	return inBytes(stat.Bavail), inBytes(stat.Blocks)
}

func (t *tempCopy) checkRoom(more int64) error {
	if free, _ := t.room(); more > free-t.reserve {
		return fault.NoSpace.Errorf("there is no room for a temporary copy in %q: it needs at least %s more, and %s can be spared; set TMPDIR to a directory with more space",
			t.dir, size.Format(more), size.Format(max(free-t.reserve, 0)))
	}
	return nil
}

// save copies what is left of the input, with holes for its zeros.
func (t *tempCopy) save(in *input, limit int64, progress func()) (length int64, err error) {
	write := extent.SkipZeros(func(offset int64, data []byte) error {
		_, err := t.WriteAt(data, offset)
		return err
	})
	buffer := make([]byte, chunkBytes)
	for n := len(buffer); n == len(buffer); length += int64(n) {
		if n, err = in.fill(buffer); err != nil {
			return 0, err
		}
		if err := cmp.Or(checkLimit(length+int64(n), limit), t.checkRoom(int64(n))); err != nil {
			return 0, err
		}
		if err := write(length, buffer[:n]); err != nil {
			return 0, t.describe(err)
		}
		progress()
	}
	return length, t.describe(t.Truncate(length))
}

func (t *tempCopy) describe(err error) error {
	if err == nil {
		return nil
	}
	kind := fault.Failed
	if isFull(err) {
		kind = fault.NoSpace
	}
	return kind.Errorf("write a temporary copy in %q: %w; set TMPDIR to another directory", t.dir, withoutPath(err))
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// withoutPath is for errors of files whose names would mean nothing to the user.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}

// partialPattern names a file that is not yet whole, where it must have a name.
const partialPattern = "vhost-dedup-*.partial"

// createTempFile makes a file in dir that vanishes with the process. Where that
// cannot be done, as on NFS, the file has the name that is returned.
func createTempFile(dir string) (file *os.File, name string, err error) {
	if file, err = os.OpenFile(dir, os.O_RDWR|unix.O_TMPFILE, 0o600); err == nil {
		if _, err = os.Stat(descriptorName(file)); err == nil {
			return file, "", nil
		}
		_ = file.Close() // without /proc it could never get a name
	}
	if file, err = os.CreateTemp(dir, partialPattern); err != nil {
		return nil, "", fmt.Errorf("cannot create a file in %q: %w", dir, withoutPath(err))
	}
	return file, file.Name(), nil
}

func descriptorName(file *os.File) string { return fmt.Sprint("/proc/self/fd/", file.Fd()) }

// shareWithTools returns a path that leads to file here and in our children,
// which inherit it. They may be barred from our own entry in /proc while root
// acts as a pool's owner.
func shareWithTools(file *os.File) (string, error) {
	if _, err := unix.FcntlInt(file.Fd(), unix.F_SETFD, 0); err != nil {
		return "", fmt.Errorf("share a file with QEMU's tools: %w", err)
	}
	return descriptorName(file), nil
}
