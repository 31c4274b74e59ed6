package advice

import (
	"io/fs"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/store"
)

// NoStoreRemedy puts first what a new store on an empty mount point would hide.
const NoStoreRemedy = `see that the address is right and any disk for it is mounted, or make a new one with "vhost-dedup store init"`

// storeDiagnoses name only the store's own errors, and come before the pool's.
var storeDiagnoses = []diagnosis{
	{store.ErrWrongKey, fault.Invalid, "name the file that it was made with in --store-key-file"},
	{store.ErrCredentials, fault.Invalid, ""},
	{store.ErrDenied, fault.Invalid, ""},
	{store.ErrUnsupported, fault.Invalid, "keep the store on another filesystem, or on S3"},
	{store.ErrNameClash, fault.Conflict, "choose a name that differs in more than that"},
	{store.ErrNoBucket, fault.NotFound, "create it on the server first"},
	{store.ErrNoStore, fault.NotFound, NoStoreRemedy},
	{store.ErrUnknownVersion, fault.Invalid, ""},
	{store.ErrUnconditional, fault.Invalid, ""},
	{store.ErrDamaged, fault.Damaged, `"vhost-dedup store check --data" names all versions that are harmed`},
	{store.ErrNotFound, fault.NotFound, `"vhost-dedup store list" shows what is`},
	{store.ErrExists, fault.Conflict, ""},
	{store.ErrOvertaken, fault.Conflict, ""},
	{store.ErrInvalid, fault.Invalid, ""},
}

// directoryDiagnoses are for a store in a directory.
var directoryDiagnoses = []diagnosis{
	{unix.EROFS, fault.Invalid, "it is mounted read-only, or this is the service, which can write only where its unit's ReadWritePaths= allows"},
	{fs.ErrPermission, fault.Invalid, ""},
	{unix.ENOSPC, fault.NoSpace, ""},
	{unix.ENOTDIR, fault.Invalid, ""},
}

// Store gives the error of a job on a store its kind and its remedy.
func Store(err error) error {
	return diagnose(err, storeDiagnoses, diagnoses, directoryDiagnoses).explain(err)
}
