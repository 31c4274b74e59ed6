package ownership

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"vhost-dedup/internal/store"
)

// Why a host may not write, or a volume not be made migratable.
var (
	// ErrPending is a Begin that may succeed if it is repeated soon.
	ErrPending = errors.New("it has not been handed over")
	// ErrUnconfirmed is an owner that cannot learn whether it still is one.
	ErrUnconfirmed = errors.New("only the store can tell whether another host has the volume now")
	// ErrNameTaken is a name under which another volume migrates.
	ErrNameTaken = errors.New("another volume migrates under that name")
	// ErrLeft is a volume that another host may be about to ask for.
	ErrLeft = errors.New("the volume may be needed there")
	// ErrInUse is a stale copy that cannot be replaced.
	ErrInUse = errors.New("this host's stale copy has a VM, whose memory would not match the volume; end that first")
)

// AwayError says where a volume is, to one who may not write it.
type AwayError struct {
	LocalRecord
	NameReused bool // the record is another volume's, so it says nothing of this one
}

// Away explains why the copy may not be written under this local record.
func (v *Volume) Away(p LocalRecord) AwayError {
	return AwayError{LocalRecord: p, NameReused: p.Ownership.Serial != v.serial}
}

// Ended reports whether the volume can no longer come here.
func (e AwayError) Ended() bool { return e.Ownership.Ended || e.NameReused }

func (e AwayError) Error() string {
	d := e.Ownership
	switch {
	case e.Here():
		return "the volume is on its way to " + cmp.Or(d.Awaited.Name, "another host")
	case e.NameReused:
		return fmt.Sprintf("the volume has gone to another host and is no longer migratable (%s now names another), so this copy is stale", e.Name)
	case d.Ended:
		return fmt.Sprintf("the volume has gone to %s and is no longer migratable, so this copy is stale", d.Owner.Name)
	case e.MayHaveMoved():
		return fmt.Sprintf("this pool was copied or moved from %s, which may still write the volume", d.Owner.Name)
	case e.behind() || d.Owner.ID == e.Original:
		return fmt.Sprintf("this pool is an old image or a twin of the one on %s, which has the volume, so this copy is stale", d.Owner.Name)
	case d.Seized:
		return fmt.Sprintf("the volume was taken over by %s, and this copy is stale", d.Owner.Name)
	}
	return fmt.Sprintf("the volume has gone to %s, and this copy is stale", d.Owner.Name)
}

// IfMoved is the way on for a volume whose local record says MayHaveMoved.
func IfMoved(volume string) string {
	return fmt.Sprintf(`if the original pool is gone, "vhost-dedup volume take-over %s --force" goes on with all that this one has; `+
		`if it lives on, "vhost-dedup volume end-migration %[1]s --force" makes this copy a volume of its own`, volume)
}

// Loss says which writes this host gives up by a take-over from the owner of a record.
func (p LocalRecord) Loss(d store.Ownership) string {
	switch {
	case d.Offered:
		return fmt.Sprintf("no write, since %s had stopped and sent them all", d.Owner.Name)
	case p.isImageOf(d):
		return fmt.Sprintf("no write, unless %s has had any since this pool was copied or moved from it", d.Owner.Name)
	}
	return fmt.Sprintf("every write on %s since %s", d.Owner.Name, d.Saved.UTC().Format(time.RFC3339))
}
