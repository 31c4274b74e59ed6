package layout

import (
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// Group is the group that may use a socket. The zero Group is nobody.
type Group struct {
	name string
	id   int
}

// LookupGroup finds a group by name or number. An empty name is nobody.
func LookupGroup(name string) (Group, error) {
	if name == "" {
		return Group{}, nil
	}
	number := name
	if group, err := user.LookupGroup(name); err == nil {
		number = group.Gid
	}
	id, err := strconv.ParseUint(number, 10, 31)
	if err != nil {
		return Group{}, fault.Invalid.Errorf("there is no group %q; give --socket-group the name or number of the group that QEMU runs in", name)
	}
	return Group{name, int(id)}, nil
}

func (g Group) grant(path string, mode fs.FileMode) error {
	if g.name == "" {
		return nil
	}
	if err := os.Chown(path, -1, g.id); err != nil {
		return fmt.Errorf("give group %q access: %w; the user who owns the pool must be a member of that group", g.name, err)
	}
	return os.Chmod(path, mode)
}

// MakeRunDir creates the directory of the sockets, and lets group pass through
// the directories on the way that are ours to change: the run directory, those
// made for it, and those in the pool. It returns the first other directory
// that bars the group's way, if there is one.
func (l Layout) MakeRunDir(group Group) (barred string, err error) {
	run := l.Run()
	existing := run
	for !exists(existing) && existing != "/" {
		existing = filepath.Dir(existing)
	}
	if err := os.MkdirAll(run, 0o700); err != nil {
		return "", fmt.Errorf("make the directory for the sockets: %w; choose another with --run-dir", err)
	}
	if group.name == "" {
		return "", nil
	}
	for dir := run; dir != "/"; dir = filepath.Dir(dir) {
		var stat unix.Stat_t
		if err := unix.Stat(dir, &stat); err != nil {
			return "", &fs.PathError{Op: "stat", Path: dir, Err: err}
		}
		passBit := uint32(unix.S_IXOTH)
		if int(stat.Gid) == group.id {
			passBit = unix.S_IXGRP
		}
		ours := dir == run || len(dir) > len(existing) || strings.HasPrefix(dir+"/", l.Pool+"/")
		switch {
		case stat.Mode&passBit != 0:
		case ours:
			if err := group.grant(dir, 0o710); err != nil {
				return "", err
			}
		default:
			barred = dir
		}
	}
	return barred, nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
