package diskimage

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strconv"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// Standard is the path that means standard input to Open, and standard output
// to Create.
const Standard = "-"

var descriptorPath = regexp.MustCompile(`^/(?:dev|proc/self)/fd/(\d{1,9})$`)

// inheritedDescriptor tells whether path stands for a descriptor that the shell
// gave us. Opening such a path anew would lose the descriptor's position and
// permissions, and to a child process it means another file.
func inheritedDescriptor(path string, standard int) (fd int, ok bool) {
	if path == Standard {
		return standard, true
	}
	path = filepath.Clean(path)
	if match := descriptorPath.FindStringSubmatch(path); match != nil {
		fd, err := strconv.Atoi(match[1])
		return fd, err == nil
	}
	fd, ok = map[string]int{"/dev/stdin": unix.Stdin, "/dev/stdout": unix.Stdout, "/dev/stderr": unix.Stderr}[path]
	return fd, ok
}

// dupInherited returns a copy of an inherited descriptor, under a name by which other
// processes can reach the same file: its own, if it has one.
func dupInherited(fd int) (*os.File, error) {
	// What is closed on exec was not inherited: it is the runtime's, or ours.
	if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
		return nil, fault.NotFound.Errorf("descriptor %d is not open", fd)
	}
	duplicate, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, unix.Stderr+1)
	if err != nil {
		return nil, err
	}
	name := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd)
	if target, err := os.Readlink(name); err == nil && SameFile(name, target) {
		name = target
	}
	return os.NewFile(uintptr(duplicate), name), nil
}

// SameFile tells whether two paths lead to one file.
func SameFile(a, b string) bool {
	first, firstErr := os.Stat(a)
	second, secondErr := os.Stat(b)
	return firstErr == nil && secondErr == nil && os.SameFile(first, second)
}

// absolute is filepath.Abs, except that link/.. leads where the kernel takes it.
func absolute(path string) (string, error) {
	if !filepath.IsAbs(path) {
		here, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = here + "/" + path
	}
	dir, name := filepath.Split(path)
	if resolved, err := filepath.EvalSymlinks(dir); err == nil { // if not, using the path will tell why
		path = filepath.Join(resolved, name)
	}
	return path, nil
}

// An imageFile is a file, a block device or a pipe that is open for reading.
type imageFile struct {
	*os.File
	sample           // of a pipe, only the name
	path      string // absolute, so that QEMU cannot mistake it for an option or a protocol
	piped     bool
	temporary bool // a copy of ours, with no other files beside it
}

var errEmpty = fault.Damaged.Errorf("it is empty; copy or download it again")

func openFile(path string) (*imageFile, error) {
	file, err := openForReading(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.NotFound.Errorf("there is no such file")
	} else if err != nil {
		return nil, err
	}
	f := &imageFile{File: file, path: file.Name()}
	if err := f.examine(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return f, nil
}

func openForReading(path string) (*os.File, error) {
	if fd, ok := inheritedDescriptor(path, unix.Stdin); ok {
		return dupInherited(fd)
	}
	path, err := absolute(path)
	if err != nil {
		return nil, err
	}
	// Merely opening some devices sets them going.
	piped, err := isPipe(os.Stat(path))
	if err != nil {
		return nil, err
	}
	if piped { // or opening would wait for a writer, deaf to interruptions
		return os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	}
	return os.Open(path)
}

// isPipe tells what is read in order from what can seek, and refuses all else.
func isPipe(info fs.FileInfo, err error) (bool, error) {
	switch {
	case err != nil:
		return false, err
	case info.Mode()&(fs.ModeNamedPipe|fs.ModeSocket) != 0:
		return true, nil
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return false, fault.Invalid.Errorf("it is not a file, a block device or a pipe; name the image file itself, or pipe it in")
	}
	return false, nil
}

func (f *imageFile) examine() (err error) {
	if f.piped, err = isPipe(f.Stat()); err != nil || f.piped {
		f.name = f.path
		return err
	}
	// The shell shares an inherited file's position, and may have skipped a header.
	if position, err := f.Seek(0, io.SeekCurrent); err != nil {
		return err
	} else if position != 0 {
		return fault.Invalid.Errorf("%d bytes of it have been read already; name the file for all of it, or pipe the rest in through cat", position)
	}
	length, err := f.Seek(0, io.SeekEnd)
	if err == nil {
		_, err = f.Seek(0, io.SeekStart) // Probe and Open both come here
	}
	switch {
	case err != nil:
		return err
	case length == 0:
		return errEmpty
	case writtenByQEMU(f.File):
		return errWrittenByQEMU
	default:
		return f.takeSample(f.path, length)
	}
}

func (f *imageFile) takeSample(name string, length int64) error {
	head, headErr := readUpTo(f, 0, sampleBytes)
	tail, tailErr := readUpTo(f, max(length-sampleBytes, 0), sampleBytes)
	f.sample = sampleOf(name, head, tail, length)
	return cmp.Or(headErr, tailErr)
}

// readUpTo returns limit bytes, or as many as there are.
func readUpTo(r io.ReaderAt, offset int64, limit int) ([]byte, error) {
	data := make([]byte, limit)
	n, err := r.ReadAt(data, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return data[:n], err
}

var errWrittenByQEMU = fault.Conflict.Errorf("QEMU has it open for writing; shut its VM down first")

// writtenByQEMU looks for the lock that QEMU holds on an image that it may write.
func writtenByQEMU(file *os.File) bool {
	const writePermissionByte = 101
	lock := unix.Flock_t{Type: unix.F_WRLCK, Start: writePermissionByte, Len: 1}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &lock) == nil && lock.Type != unix.F_UNLCK
}

// rawReader reads the disk that is the first length bytes of a file.
type rawReader struct {
	*os.File
	length int64
}

// Close leaves the file to its Image.
func (rawReader) Close() error { return nil }

func (r rawReader) eachRun(visit func(start, end int64) error) error {
	defer func() { _, _ = r.Seek(0, io.SeekStart) }() // for the next reader of an inherited file
	for offset := int64(0); offset < r.length; {
		start, err := r.Seek(offset, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || start >= r.length {
			return nil
		}
		end := r.length
		if err != nil {
			start = offset // block devices and some filesystems know no holes
		} else if end, err = r.Seek(start, unix.SEEK_HOLE); err != nil {
			return err
		}
		if err := visit(start, min(end, r.length)); err != nil {
			return err
		}
		offset = end
	}
	return nil
}
