// Package fileuser lets root reach files as another user on one thread, while the
// rest of the process goes on as root.
package fileuser

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"strconv"

	"golang.org/x/sys/unix"
)

// AsOwner calls do as the owner of the first of the places that exists and is not
// root's. do must leave no file operation to another goroutine. For users other
// than root it only calls do.
func AsOwner(places []string, do func()) error {
	if os.Geteuid() == 0 {
		for _, place := range places {
			var stat unix.Stat_t
			if unix.Stat(place, &stat) == nil && stat.Uid != 0 {
				if err := onThreadAs(int(stat.Uid), Groups(stat.Uid, stat.Gid), do); err != nil {
					return fmt.Errorf("act as user %d, who owns %q: %w", stat.Uid, place, err)
				}
				return nil
			}
		}
	}
	do()
	return nil
}

func onThreadAs(uid int, groups []int, do func()) error {
	runtime.LockOSThread()
	ownGroups, err := unix.Getgroups()
	if err == nil {
		err = unix.Setgroups(groups) // unlike syscall's, of this thread alone
	}
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	// These calls report no failure, so the outcome is read back.
	_, _ = unix.Setfsgid(groups[0]), unix.Setfsuid(uid)
	if Current() == uid {
		do()
	} else {
		err = unix.EPERM
	}
	_, _ = unix.Setfsuid(0), unix.Setfsgid(os.Getegid())
	if failure := unix.Setgroups(ownGroups); failure != nil || Current() != 0 {
		// The thread stays locked, so that no other goroutine runs as that user.
		return errors.Join(err, failure, errors.New("the thread cannot become root again"))
	}
	runtime.UnlockOSThread()
	return err
}

// Current returns the user as whom the calling thread reaches files.
func Current() int {
	if os.Getuid() != 0 {
		return os.Geteuid() // a service's filter may forbid the call below
	}
	uid, _ := unix.SetfsuidRetUid(-1) // no user has that ID, so nothing changes
	return uid
}

// Groups returns a user's groups, the primary one first, and then fileGroup.
func Groups(uid, fileGroup uint32) []int {
	var groups []int
	if owner, err := user.LookupId(strconv.Itoa(int(uid))); err == nil {
		others, _ := owner.GroupIds() // the primary group is enough for the user's own files
		for _, text := range append([]string{owner.Gid}, others...) {
			if id, err := strconv.Atoi(text); err == nil {
				groups = append(groups, id)
			}
		}
	}
	return append(groups, int(fileGroup))
}
