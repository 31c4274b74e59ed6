// Package advice gives the errors of a pool and of a store their kind, which decides
// a command's exit code, and their remedy.
package advice

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/base/fault"
)

// A diagnosis is what the command line makes of one of the pool's errors.
type diagnosis struct {
	cause  error
	kind   fault.Kind
	remedy string
}

// diagnoses are tried in order, since one error can match several: the narrow
// causes come before the wide, and damage before whatever it may bring about.
var diagnoses = []diagnosis{
	{dedup.ErrDataTaken, fault.Conflict, `a copied pool needs a copy of the data, and a new one other data: name it with "vhost-dedup serve --data"`},
	{dedup.ErrDataInDoubt, fault.Conflict, `if the pool was moved, name its data with "vhost-dedup serve --data"; if it is a copy, copy the data too, and name that`},
	{dedup.ErrDataMismatch, fault.Damaged, `put back the data that belongs to it, restore both from one backup, or accept the loss of what differs with "vhost-dedup serve --adopt-data"`},
	{dedup.ErrWrongData, fault.Failed, `name the right file or device with "vhost-dedup serve --data"`},
	{dedup.ErrDataNotBlank, fault.Failed, "give another --data, or add --force to overwrite it"},
	{dedup.ErrDataMissing, fault.Failed, `if it has moved, say where with "vhost-dedup serve --data"`},
	// The fault may pass, so the service must go on trying.
	{dedup.ErrRecoveryBlocked, fault.Failed, `if that lasts, stop the daemon, and give the block up with "vhost-dedup check --repair"`},
	{dedup.ErrMetadataDamaged, fault.Damaged, `with the daemon stopped, run "vhost-dedup check --repair"`},
	{dedup.ErrDamaged, fault.Damaged, `"vhost-dedup scrub" lists all damage, as does "check --data" with the daemon stopped`},
	{dedup.ErrDataLimit, fault.NoSpace, "the daemon's --max-data sets that limit"},
	{dedup.ErrNoSpace, fault.NoSpace, ""},
	{dedup.ErrNoPool, fault.NotFound, `"vhost-dedup serve" or "volume create" makes one, and --pool names another`},
	{dedup.ErrNotFound, fault.NotFound, `"vhost-dedup volume list" shows those that exist`},
	{dedup.ErrExists, fault.Conflict, ""},
	{dedup.ErrBusy, fault.Conflict, ""},
	{dedup.ErrInvalid, fault.Invalid, ""},
}

// diagnose returns the zero diagnosis for an error that has none.
func diagnose(err error, lists ...[]diagnosis) diagnosis {
	for _, d := range slices.Concat(lists...) {
		if errors.Is(err, d.cause) {
			return d
		}
	}
	return diagnosis{}
}

// Remedy is for the errors that the pool logs by itself.
func Remedy(err error) string { return diagnose(err, storeDiagnoses, diagnoses).remedy }

// Explain gives an error of the pool's its kind and its remedy, unless it has them.
func Explain(err error) error {
	if fault.KindOf(err) != fault.Failed {
		return err
	}
	if short := descriptors.Explain(err); errors.Is(short, descriptors.ErrShort) {
		return fault.NoSpace.Wrap(short)
	}
	return diagnose(err, storeDiagnoses, diagnoses).explain(err)
}

func (d diagnosis) explain(err error) error {
	switch {
	case d.cause == nil:
		return err
	case d.remedy == "":
		return d.kind.Wrap(err)
	default:
		return d.kind.Errorf("%w; %s", err, d.remedy)
	}
}

// Open is Explain for a pool that did not open.
func Open(pool string, err error) error {
	switch {
	case errors.Is(err, dedup.ErrNoPool):
		err = fmt.Errorf("%s: %w", pool, dedup.ErrNoPool)
	case errors.Is(err, fs.ErrPermission) && os.Getuid() != os.Geteuid():
		return fmt.Errorf("%w; user %d owns the pool, and needs access to all of it, data included", err, os.Geteuid())
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; run this as a user who may, or choose another --pool", err)
	case errors.Is(err, unix.EROFS):
		return fmt.Errorf("%w; the service can write only where its unit's ReadWritePaths= allows", err)
	}
	return Explain(err)
}

// moveDiagnoses come before the others, whose remedies are for "serve --data".
var moveDiagnoses = []diagnosis{
	{dedup.ErrDataNotBlank, fault.Conflict, "name another place, or add --force to overwrite it"},
	{dedup.ErrDataTaken, fault.Conflict, "name another place"},
	{dedup.ErrDataInUse, fault.Conflict, "unmount it, or name another place"},
	{dedup.ErrTooSmall, fault.NoSpace, "the data stays where it is"},
	{dedup.ErrDataUnreadable, fault.Damaged, `"vhost-dedup scrub" repairs what it can, and --salvage moves all that can be read`},
	{fs.ErrNotExist, fault.NotFound, ""},
	{fs.ErrPermission, fault.Invalid, "the pool's owner needs access to it, and the service also a DeviceAllow= for a device"},
	{unix.EROFS, fault.Invalid, "the service can write only where its unit's ReadWritePaths= allows"},
	{unix.EISDIR, fault.Invalid, "name a file in it"},
}

// Move is Explain for a move of the data.
func Move(err error) error { return diagnose(err, moveDiagnoses, diagnoses).explain(err) }
