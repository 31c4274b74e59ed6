// Package fault sorts errors into the few kinds that a script can act on. A
// kind survives the control socket and ends as the command's exit code.
package fault

import (
	"errors"
	"fmt"
)

// Kind says what sort of thing went wrong. Its values are part of the control
// protocol.
type Kind string

// The kinds of error.
const (
	Failed   Kind = "failed"    // anything not listed below
	Invalid  Kind = "invalid"   // the request can never succeed as it stands
	NotFound Kind = "not_found" // no such pool, volume or file
	Conflict Kind = "conflict"  // a name is taken, or something is in use
	NoSpace  Kind = "no_space"  // the pool or a filesystem is full
	Damaged  Kind = "damaged"   // stored data or an image fails its checks
)

type kindError struct {
	error
	kind Kind
}

func (e kindError) Unwrap() error { return e.error }

// Errorf is fmt.Errorf for an error of kind k.
func (k Kind) Errorf(format string, args ...any) error {
	return k.Wrap(fmt.Errorf(format, args...))
}

// Wrap gives err the kind k and leaves its text alone. It keeps nil nil.
func (k Kind) Wrap(err error) error {
	if err == nil {
		return nil
	}
	return kindError{err, k}
}

// KindOf returns the outermost kind in err's chain, or Failed.
func KindOf(err error) Kind {
	if e, ok := errors.AsType[kindError](err); ok {
		return e.kind
	}
	return Failed
}
