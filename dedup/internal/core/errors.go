package core

import (
	"errors"
	"fmt"
	"syscall"
)

// The errors that more than one part returns. Package dedup exports them.
var (
	ErrNotFound        = errors.New("no such volume")
	ErrInvalid         = errors.New("invalid")
	ErrNoSpace         = errors.New("pool is full")
	ErrReadOnly        = errors.New("read-only")
	ErrDamaged         = errors.New("damaged")
	ErrMetadataDamaged = fmt.Errorf("metadata is %w", ErrDamaged)
	ErrExists          = errors.New("name is taken")
	ErrBusy            = errors.New("one is running already")
	ErrInterrupted     = errors.New("the wait for a remote was interrupted")
	ErrDataUnreadable  = errors.New("a block of the data cannot be read")
	ErrDataLimit       = errors.New("it has reached its limit")
)

// Others that they tell apart.
var (
	ErrClosed    = errors.New("pool is closed")
	ErrHostFull  = fmt.Errorf("%w: its disk has no more room; delete or trim volumes, or make room on the host", ErrNoSpace)
	ErrDataWrite = errors.New("write the data")
	ErrChecksum  = fmt.Errorf("block is %w: it fails its checksum", ErrDamaged)
)

// ReadFailed reports whether the error of reading a block says nothing of its content.
func ReadFailed(err error) bool { return err != nil && !errors.Is(err, ErrChecksum) }

// ErrUnreadable is not ErrDamaged: the fault may pass, and nothing may be given
// up merely because it could not be read.
var ErrUnreadable = errors.New("cannot be read (try again, or rescue the file to a sound disk)")

// Damagef describes a fault in the metadata.
func Damagef(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMetadataDamaged, fmt.Sprintf(format, args...))
}

// AsNoSpace makes the host's ways of being full match ErrNoSpace.
func AsNoSpace(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		return fmt.Errorf("%w: %w", ErrNoSpace, err)
	}
	return err
}

// An Obstacle is an error that I/O removes. Code that runs under the pool's
// lock returns one in place of waiting, and has changed nothing that a second
// attempt would mind. It is never wrapped.
type Obstacle string //nolint:errname // it is no failure

func (o Obstacle) Error() string { return "waiting for " + string(o) }

// IsObstacle reports whether err is an Obstacle.
func IsObstacle(err error) bool {
	_, is := err.(Obstacle) //nolint:errorlint // never wrapped, and this is a hot path
	return is
}

// Worse returns the error that counts when two preparations have both been
// tried: a failure outweighs an Obstacle. Going on past an obstacle lets one
// attempt ask for all the pages that it lacks.
func Worse(a, b error) error {
	if a == nil || b != nil && IsObstacle(a) && !IsObstacle(b) {
		return b
	}
	return a
}
