package dedup

import (
	"errors"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/ledger"
)

// Errors that callers can tell apart with errors.Is.
var (
	ErrNoPool   = files.ErrNoPool
	ErrInUse    = errors.New("pool is in use by another process")
	ErrNotFound = core.ErrNotFound
	ErrExists   = core.ErrExists
	ErrBusy     = core.ErrBusy
	ErrInvalid  = core.ErrInvalid
	ErrNoSpace  = core.ErrNoSpace
	ErrReadOnly = core.ErrReadOnly
	ErrDamaged  = core.ErrDamaged
	// ErrInterrupted ends a request that was waiting for a remote. It has not
	// failed: it may have taken effect in part, and can be made again.
	ErrInterrupted = core.ErrInterrupted
)

// Causes that have a remedy outside this package, which names no flag or
// command. An error can match one of these as well as one of those above.
var (
	// ErrDataMissing: the pool's data cannot be opened. Options.Data says where
	// it is now.
	ErrDataMissing = files.ErrDataMissing
	// ErrWrongData: the data is not this pool's. Options.Data names the right one.
	ErrWrongData = files.ErrWrongData
	// ErrDataNotBlank: a new pool would overwrite something. Options.Force lets it.
	ErrDataNotBlank = files.ErrDataNotBlank
	// ErrDataTaken: the data belongs to a pool in another directory. This one is
	// a copy of it, and needs its own copy of the data, named with Options.Data;
	// or it is new, and needs other data. Nothing overrides that while the other
	// directory holds that pool.
	ErrDataTaken = files.ErrDataTaken
	// ErrDataInDoubt: the pool's directory is not the one that last used the data.
	// If it was moved, Options.Data confirms that; a copy needs its own data.
	ErrDataInDoubt = files.ErrDataInDoubt
	// ErrDataMismatch: the data and the directory may be from different moments.
	// Restore both from one backup, or accept the loss with Options.Adopt.
	ErrDataMismatch = files.ErrDataMismatch
	// ErrDataInUse: the data, or the destination of a move, is mounted or in use.
	ErrDataInUse = diskio.ErrLocked
	// ErrTooSmall: the destination of a move cannot hold the data.
	ErrTooSmall = files.ErrTooSmall
	// ErrDataUnreadable: a move cannot read a block. MoveOptions.Salvage gives it up.
	ErrDataUnreadable = core.ErrDataUnreadable
	// ErrDataLimit: Options.MaxData is reached. It comes with ErrNoSpace.
	ErrDataLimit = core.ErrDataLimit
	// ErrMetadataDamaged: Check, with Repair, mends what it can. It matches
	// ErrDamaged, which alone means data that a Check of the data can list.
	ErrMetadataDamaged = core.ErrMetadataDamaged
	// ErrRecoveryBlocked: recovery must read a block, and cannot. If that does not
	// pass, Check, with Repair, gives the block up.
	ErrRecoveryBlocked = ledger.ErrUndecided
)

var errUnverified = core.Damagef("a repair or an adoption ended before it had checked the data")
