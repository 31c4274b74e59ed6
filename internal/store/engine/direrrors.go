package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fileuser"
)

// explain names the cause of the failures that another attempt would only repeat.
func explain(err error) error {
	is := func(errnos ...unix.Errno) bool {
		return slices.ContainsFunc(errnos, func(errno unix.Errno) bool { return errors.Is(err, errno) })
	}
	because := func(kind error, cause string) error { return fmt.Errorf("%w: %s: %w", kind, cause, err) }
	call, file := failedCall(err)
	switch lacking := is(unix.ENOTSUP, unix.ENOSYS); {
	case is(unix.ENOSPC, unix.EDQUOT):
		return fmt.Errorf("%w: %w", ErrFull, err)
	case is(unix.EPERM) && (immutable(file) || immutable(filepath.Dir(file))):
		return because(ErrDenied, "the file or its directory is immutable or append-only (see lsattr)")
	case call == "link" && (lacking || is(unix.EPERM, unix.EMLINK)):
		return because(ErrUnsupported, "it has no hard links, by which only one host can take a name")
	case call == "sync" && (lacking || is(unix.EINVAL)):
		return because(ErrUnsupported, "it lacks fsync, without which a backup may not outlast a power cut")
	case lacking:
		return because(ErrUnsupported, "it lacks the call "+call)
	case is(unix.EXDEV):
		return because(ErrUnsupported, "the store's directories are not all on one filesystem")
	case is(unix.EACCES):
		return because(ErrDenied, permissions(file))
	case is(unix.EPERM):
		return because(ErrDenied, "the filesystem protects the file, as with a retention rule or a sticky directory")
	case is(unix.EROFS, unix.ENOTDIR, unix.EISDIR, unix.ELOOP, unix.ENAMETOOLONG, unix.EFBIG, unix.EINVAL):
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return err
}

// failedCall returns the call, and the file that it was to read, make or change.
func failedCall(err error) (call, file string) {
	if link, ok := errors.AsType[*os.LinkError](err); ok {
		return link.Op, link.New
	}
	if one, ok := errors.AsType[*fs.PathError](err); ok {
		return one.Op, one.Path
	}
	return "", ""
}

func immutable(file string) bool {
	var stat unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, file, 0, 0, &stat) == nil && stat.Attributes&(unix.STATX_ATTR_IMMUTABLE|unix.STATX_ATTR_APPEND) != 0
}

// permissions describes what denies access to a file: itself if it cannot be read,
// and otherwise the nearest directory above it that can be seen.
func permissions(file string) string {
	if unix.Faccessat(unix.AT_FDCWD, file, unix.R_OK, unix.AT_EACCESS) == nil {
		file = filepath.Dir(file)
	}
	var stat unix.Stat_t
	for unix.Stat(file, &stat) != nil && file != filepath.Dir(file) {
		file = filepath.Dir(file)
	}
	user := fileuser.Current()
	return fmt.Sprintf("%s belongs to user %d and has mode %04o, and this runs as user %d", file, stat.Uid, stat.Mode&0o7777, user)
}
