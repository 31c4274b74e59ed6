package store

import (
	"errors"
	"fmt"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// Why a store cannot be used.
var (
	ErrNoStore        = engine.ErrNoStore
	ErrNoBucket       = engine.ErrNoBucket
	ErrCredentials    = engine.ErrCredentials
	ErrUnconditional  = engine.ErrUnconditional
	ErrUnreachable    = engine.ErrUnreachable
	ErrDenied         = engine.ErrDenied
	ErrUnsupported    = engine.ErrUnsupported
	ErrNameClash      = engine.ErrNameClash
	ErrWriteRefused   = engine.ErrWriteRefused
	ErrWrongKey       = format.ErrWrongKey
	ErrUnknownVersion = format.ErrUnknownVersion
)

// Why a call failed.
var (
	ErrInvalid  = errors.New("invalid argument")
	ErrExists   = errors.New("there is a store already")
	ErrNotFound = errors.New("it is not in the store")
	// ErrDamaged is an object that is changed, swapped, cut or missing.
	ErrDamaged = errors.New("the store is damaged")
	// ErrParentGone asks for the push to be repeated without a parent. The
	// source has not been touched.
	ErrParentGone = errors.New("the parent version is forgotten or damaged")
	// ErrFenced is a push whose version may not last, and that may be repeated.
	ErrFenced = errors.New("the push was silent for so long that a prune took it for dead; push again")
	// ErrOvertaken is a prune that has left its work to another.
	ErrOvertaken = errors.New("another prune has taken over")
)

var (
	errMissing = errors.New("it is missing")
	errCut     = errors.New("it has the wrong length")
	errThinned = errors.New("it lacks a block or page that is needed")
)

// damageError is ErrDamaged with its place and cause.
type damageError struct {
	object string
	cause  error
}

func (d *damageError) Error() string {
	return fmt.Sprintf("%v: object %s: %v", ErrDamaged, d.object, d.cause)
}

func (d *damageError) Unwrap() []error { return []error{ErrDamaged, d.cause} }

// damaged blames an object for a failure to parse it, if there was one.
func damaged(object string, cause error) error {
	if cause == nil {
		return nil
	}
	return &damageError{object, cause}
}

// required takes the absence of an object for damage.
func required(object string, err error) error {
	if errors.Is(err, engine.ErrNotFound) {
		return damaged(object, errMissing)
	}
	return err
}

// unlessDamage returns the errors that say nothing about what the store holds.
func unlessDamage(err error) error {
	if errors.Is(err, ErrDamaged) {
		return nil
	}
	return err
}

// maybePruned reports whether err is damage that a prune can explain: a pack is gone,
// or lacks a block.
func maybePruned(err error) bool { return errors.Is(err, errMissing) || errors.Is(err, errThinned) }
