package report

import (
	"cmp"
	"fmt"
	"io"

	"vhost-dedup/internal/control"
)

// MigrationStates prints a line on where each volume is.
func MigrationStates(w io.Writer, volumes []control.Volume) error {
	var t table
	for _, v := range volumes {
		t.add(fmt.Sprintf("Volume %q %s.", v.Name, migrationState(v.MigrationState)))
	}
	return t.write(w)
}

// TakenOver prints what "volume take-over" did.
func TakenOver(w io.Writer, volumes []control.TakenOver) error {
	var t table
	for _, v := range volumes {
		switch {
		case v.Lost != "":
			t.add(fmt.Sprintf("Volume %q is on this host, which loses %s.", v.Name, asText(v.Lost)))
		case v.Kept != "":
			t.add(fmt.Sprintf("Volume %q is on this host, with every write of its last owner.", v.Name))
		default:
			t.add(fmt.Sprintf("Volume %q is on this host, and no write is lost.", v.Name))
		}
		if v.Kept != "" {
			t.add(fmt.Sprintf("This host's stale copy had writes that the volume lacks. They are kept in the snapshot %q.", v.Kept))
		}
	}
	return t.write(w)
}

// MigrationEnded prints what "volume end-migration" did.
func MigrationEnded(w io.Writer, volumes []control.MigrationEnded) error {
	var t table
	for _, v := range volumes {
		if t.add(fmt.Sprintf("Volume %q stays on this host, and is no longer migratable.", v.Name)); v.NotifyError != "" {
			t.add(fmt.Sprintf("The other hosts were not told, so one may write a copy of its own, and the name stays taken: %s.", asText(v.NotifyError)))
		}
	}
	return t.write(w)
}

func migrationState(w control.MigrationState) string {
	switch {
	case w.MigratesAs == "":
		return "is not migratable"
	case w.Ended:
		return fmt.Sprintf("has gone to %s and is no longer migratable; this copy is stale", asText(cmp.Or(w.Owner, "another host")))
	case w.PoolCopied:
		return fmt.Sprintf(`was on %s, from which this pool was copied or moved; if that is gone, run "volume take-over --force", and if not, "volume end-migration --force"`, asText(w.Owner))
	case w.Stale:
		return fmt.Sprintf("is on %s; this copy is stale until its VM migrates here", asText(w.Owner))
	case w.Sent.IsZero():
		return fmt.Sprintf(`is on this host; run "volume send" again, as the store does not have %s yet`, w.MigratesAs)
	}
	return fmt.Sprintf("is on this host, and is migratable as %s; the store has its writes before %s", w.MigratesAs, moment(w.Sent))
}

func migrationRows(v control.Details) table {
	if v.MigratesAs == "" {
		return nil
	}
	return table{{"Migration", "it " + migrationState(v.MigrationState)}}
}
