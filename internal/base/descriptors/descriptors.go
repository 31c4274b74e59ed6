// Package descriptors divides the process's limit on open files, so that a
// shortage refuses one newcomer and leaves the rest working.
//
// Linux always hands out the lowest free number. So a class of users that keeps
// no number above its ceiling leaves all of those to the others, and nothing has
// to be counted:
//
//	0                          New        Established       limit
//	| sockets of volumes, VMs   | VMs that |  the reserve:    |
//	|                           | have run |  files, commands |
//
// The limit is read each time, so raising it takes effect at once.
package descriptors

import (
	"errors"
	"fmt"
	"math"

	"golang.org/x/sys/unix"
)

// ErrShort matches every refusal of this package.
var ErrShort = errors.New("short of file descriptors")

// Limit is how many descriptors a process may have open.
type Limit int

// Current returns this process's limit, which Go raises to about the hard one at the start.
func Current() Limit {
	var limit unix.Rlimit
	_ = unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) // fails only for bad arguments
	return Limit(min(limit.Cur, math.MaxInt32))
}

// A Class says how much a user would lose by a refusal.
type Class int

// The classes.
const (
	New         Class = iota // it has yet to begin, or would only be slower
	Established              // a guest is running on it
)

func (l Limit) share(divisor, least, most int) int { return min(max(int(l)/divisor, least), most) }

// ceiling is the lowest number that the class may not keep.
func (l Limit) ceiling(c Class) int {
	ceiling := int(l) - l.share(8, 32, 2048)
	if c == New {
		ceiling -= l.share(32, 16, 512)
	}
	return ceiling
}

// Sockets is how many volumes may listen. It leaves room for the pool's files, and for VMs.
func (l Limit) Sockets() int { return max(l.ceiling(New)-l.share(8, 80, 2048), 0) }

// Clients is how many connections, up to most, one listener may keep in the
// reserve. Three such listeners leave half of it to files and stores.
func (l Limit) Clients(most int) int { return l.share(48, 4, most) }

// Short returns the refusal, which names the limit and how to raise it.
func (l Limit) Short() error {
	return fmt.Errorf("the process is %w (its limit is %d); raise LimitNOFILE= in its unit, or \"ulimit -Hn\" where it is started, or stop VMs or delete volumes",
		ErrShort, l)
}

// Explain adds the remedy to an error of the kernel's that descriptors have run out.
func Explain(err error) error {
	switch {
	case errors.Is(err, ErrShort):
	case errors.Is(err, unix.EMFILE):
		return fmt.Errorf("%w: %w", err, Current().Short())
	case errors.Is(err, unix.ENFILE):
		return fmt.Errorf("%w: the host is %w; raise fs.file-max with sysctl", err, ErrShort)
	}
	return err
}

// Keep reports why the class may not keep a descriptor that it has been given, or nil.
func (c Class) Keep(fd int) error {
	if l := Current(); fd >= l.ceiling(c) {
		return l.Short()
	}
	return nil
}

// Free returns how many more descriptors, up to most, the class could open now. It
// opens none, so it never causes the shortage that it looks for.
func (c Class) Free(most int) (free int) {
	for fd := Current().ceiling(c) - 1; fd >= 0 && free < most; fd-- {
		if _, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err != nil {
			free++
		}
	}
	return free
}

// Room reports why the class cannot open n more descriptors now, or nil. It reserves nothing.
func (c Class) Room(n int) error {
	if c.Free(n) < n {
		return Current().Short()
	}
	return nil
}
