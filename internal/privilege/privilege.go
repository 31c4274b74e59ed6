// Package privilege lets root work on another user's pool as that user. It
// changes the identity of the whole process, so it belongs at the top of a
// command, where nothing else is under way.
package privilege

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fileuser"
)

// AsOwner calls do as the user who owns pool, so that root leaves no file that
// the owner's daemon cannot open, and follows no link of the owner's with its
// own rights. For other users it only calls do. Calls must not overlap.
func AsOwner(pool string, do func() error) error {
	var stat unix.Stat_t
	if os.Geteuid() != 0 || unix.Stat(pool, &stat) != nil || stat.Uid == 0 {
		return do()
	}
	ownGroup := os.Getegid()
	ownGroups, err := os.Getgroups()
	if err != nil {
		return err
	}
	groups := fileuser.Groups(stat.Uid, stat.Gid)
	if err = errors.Join(syscall.Setgroups(groups), syscall.Setegid(groups[0]), syscall.Seteuid(int(stat.Uid))); err != nil {
		err = fmt.Errorf("act as user %d, who owns %q: %w", stat.Uid, pool, err)
	} else {
		err = do()
	}
	return errors.Join(err, syscall.Seteuid(0), syscall.Setegid(ownGroup), syscall.Setgroups(ownGroups))
}
