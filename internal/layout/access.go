package layout

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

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

// ActAsOwner makes root take on the identity of the user who owns the pool
// until restore is called, so that it leaves no file that the owner's daemon
// cannot open. It affects the whole process, and does nothing for other users.
func ActAsOwner(pool string) (restore func() error, err error) {
	var stat unix.Stat_t
	if os.Geteuid() != 0 || unix.Stat(pool, &stat) != nil || stat.Uid == 0 {
		return func() error { return nil }, nil //nolint:nilerr // a pool that is not there has no owner
	}
	ownGroup := os.Getegid()
	ownGroups, err := os.Getgroups()
	if err != nil {
		return nil, err
	}
	restore = func() error {
		return errors.Join(syscall.Seteuid(0), syscall.Setegid(ownGroup), syscall.Setgroups(ownGroups))
	}
	groups := groupsOf(stat.Uid, stat.Gid)
	if err := errors.Join(syscall.Setgroups(groups), syscall.Setegid(groups[0]), syscall.Seteuid(int(stat.Uid))); err != nil {
		return nil, errors.Join(fmt.Errorf("act as user %d, who owns pool %q: %w", stat.Uid, pool, err), restore())
	}
	return restore, nil
}

// groupsOf returns a user's groups, the primary one first, and then poolGroup.
func groupsOf(uid, poolGroup uint32) []int {
	var groups []int
	if owner, err := user.LookupId(strconv.Itoa(int(uid))); err == nil {
		others, _ := owner.GroupIds() // the primary group is enough for the pool's own files
		for _, text := range append([]string{owner.Gid}, others...) {
			if id, err := strconv.Atoi(text); err == nil {
				groups = append(groups, id)
			}
		}
	}
	return append(groups, int(poolGroup))
}
