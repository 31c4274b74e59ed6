package privilege

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// WriteAsOwner is AsOwner for a process that has other work under way. It changes
// only the identity by which the calling thread reaches files, so do must leave no
// file operation to another goroutine. The owner is that of the first of the
// places that exists and is not root's.
func WriteAsOwner(places []string, do func()) error {
	if os.Geteuid() == 0 {
		for _, place := range places {
			var stat unix.Stat_t
			if unix.Stat(place, &stat) == nil && stat.Uid != 0 {
				if err := onThreadAs(int(stat.Uid), groupsOf(stat.Uid, stat.Gid), do); err != nil {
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
	if FileUser() == uid {
		do()
	} else {
		err = unix.EPERM
	}
	_, _ = unix.Setfsuid(0), unix.Setfsgid(os.Getegid())
	if failure := unix.Setgroups(ownGroups); failure != nil || FileUser() != 0 {
		// The thread stays locked, so that no other goroutine runs as that user.
		return errors.Join(err, failure, errors.New("the thread cannot become root again"))
	}
	runtime.UnlockOSThread()
	return err
}

// FileUser returns the user as whom the calling thread reaches files.
func FileUser() int {
	if os.Getuid() != 0 {
		return os.Geteuid() // a service's filter may forbid the call below
	}
	uid, _ := unix.SetfsuidRetUid(-1) // no user has that ID, so nothing changes
	return uid
}
