package dedup

import (
	"errors"
	"fmt"
)

// Errors that callers can tell apart with errors.Is.
var (
	ErrNoPool   = errors.New("no pool here")
	ErrInUse    = errors.New("pool is in use by another process")
	ErrNotFound = errors.New("no such volume")
	ErrExists   = errors.New("name is taken")
	ErrInvalid  = errors.New("invalid")
	ErrNoSpace  = errors.New("pool is full")
	ErrReadOnly = errors.New("read-only")
	ErrDamaged  = errors.New("damaged")
)

// Causes that have a remedy outside this package, which names no flag or
// command. An error can match one of these as well as one of those above.
var (
	// ErrDataMissing: the pool's data cannot be opened. Options.Data says where
	// it is now.
	ErrDataMissing = errors.New("cannot open its data")
	// ErrWrongData: the data is not this pool's. Options.Data names the right one.
	ErrWrongData = errors.New("it is not this pool's data")
	// ErrDataNotBlank: a new pool would overwrite something. Options.Force lets it.
	ErrDataNotBlank = errors.New("it already holds data")
	// ErrDataTaken: the data belongs to a pool in another directory. This one is
	// a copy of it, and needs its own copy of the data, named with Options.Data;
	// or it is new, and needs other data. Nothing overrides that while the other
	// directory holds that pool.
	ErrDataTaken = errors.New("it belongs to a pool in another directory")
	// ErrDataMismatch: the data and the directory may be from different moments.
	// Restore both from one backup, or accept the loss with Options.Adopt.
	ErrDataMismatch = errors.New("it does not match the pool's directory")
	// ErrDataLimit: Options.MaxData is reached. It comes with ErrNoSpace.
	ErrDataLimit = errors.New("it has reached its limit")
	// ErrMetadataDamaged: Check, with Repair, mends what it can. It matches
	// ErrDamaged, which alone means data that a Check of the data can list.
	ErrMetadataDamaged = fmt.Errorf("metadata is %w", ErrDamaged)
)
