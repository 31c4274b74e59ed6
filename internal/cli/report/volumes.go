package report

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

var volumeColumns = []string{"NAME", "SIZE", "MAPPED", "VM", "AGENT", "MODE"}

func volumeRow(v control.Volume) []string {
	return []string{v.Name, size.Format(v.Size), blocks(v.MappedBlocks), vmState(v), yesNo(v.Agent), mode(v)}
}

func vmState(v control.Volume) string {
	switch {
	case v.Waiting && v.Unserved != "":
		return "waiting,unserved"
	case v.Waiting:
		return "waiting"
	case v.Unserved != "":
		return "unserved"
	case v.NBDConnections > 0:
		return "nbd"
	}
	return yesNo(v.Attached)
}

func mode(v control.Volume) string {
	mode := "read-write"
	if v.ReadOnly {
		mode = "snapshot"
	} else if v.WriteThrough {
		mode = "write-through"
	}
	if v.Private {
		mode += ",private"
	}
	if v.Stale {
		mode = "stale"
	} else if v.MigratesAs != "" {
		mode += ",migratable"
	}
	if v.NeedsStore {
		mode += ",lazy"
	}
	if v.IOPS != 0 || v.Bandwidth != 0 {
		mode += ",limited"
	}
	return mode
}

// Volumes prints one line for each volume.
func Volumes(w io.Writer, volumes []control.Volume) error {
	t := table{volumeColumns}
	for _, v := range volumes {
		t.add(volumeRow(v)...)
	}
	return t.write(w)
}

// VolumesWithSpace is Volumes with the space that deleting each would free.
func VolumesWithSpace(w io.Writer, volumes []control.Details) error {
	const column = 3
	t := table{slices.Insert(slices.Clone(volumeColumns), column, "EXCLUSIVE")}
	for _, v := range volumes {
		t.add(slices.Insert(volumeRow(v.Volume), column, size.Format(v.ExclusiveBytes))...)
	}
	return t.write(w)
}

// Details prints all that is known of a volume.
func Details(w io.Writer, v control.Details) error {
	return append(table{
		{"Name", v.Name},
		{"Size", fmt.Sprintf("%s, in sectors of %d bytes; discards of %s", size.Format(v.Size), v.SectorSize, size.Format(v.DiscardGranularity))},
		{"Mapped", blocks(v.MappedBlocks)},
		{"Exclusive", size.Format(v.ExclusiveBytes) + " before compression, which deleting it would free"},
		{"Made", made(v)},
		{"Mode", mode(v.Volume)},
		{"Limits", limits(v.Volume)},
		{"VM", holder(v)},
		{"Serial", v.Serial},
		{"Socket", socket(v.Volume)},
	}, slices.Concat(nbdRows(v), troubleRows(&v.Trouble), storeRows(v), migrationRows(v))...).write(w)
}

func nbdRows(v control.Details) (t table) {
	if v.NBD != "" { // an older daemon has none
		t.add("NBD", v.NBD)
	}
	for _, c := range v.NBDClients {
		t.add("NBD client", fmt.Sprintf("%s; connections: %d", process(c.PID, c.Name), c.Connections))
	}
	if v.HolderNBD && v.Waiting {
		t.add("NBD client", process(v.HolderPID, v.HolderName)+"; waiting")
	}
	return t
}

func process(pid int, name string) string {
	switch {
	case pid == 0:
		return "pid unknown"
	case name == "":
		return fmt.Sprintf("pid %d", pid)
	}
	return fmt.Sprintf("pid %d (%s)", pid, asText(name))
}

func socket(v control.Volume) string {
	if v.Unserved != "" {
		return "none yet: " + v.Unserved
	}
	return v.Socket
}

func made(v control.Details) string {
	if v.Created.IsZero() {
		return "by an earlier release"
	}
	how := map[control.Origin]string{
		control.OriginEmpty: "empty", control.OriginImport: "by an import", control.OriginClone: "as a clone", control.OriginSnapshot: "as a snapshot",
	}[v.Origin]
	if v.Source != "" {
		how += " of " + asText(v.Source)
	}
	return moment(v.Created) + ", " + how
}

func limits(v control.Volume) string {
	var parts []string
	if v.IOPS != 0 {
		parts = append(parts, fmt.Sprintf("%d IOPS", v.IOPS))
	}
	if v.Bandwidth != 0 {
		parts = append(parts, size.Format(v.Bandwidth)+"/s")
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, ", ")
}

func holder(v control.Details) string {
	text := "attached"
	switch {
	case v.HolderNBD, v.NBDConnections > 0 && !v.ReadOnly:
		return "none over vhost-user"
	case v.Waiting:
		text = "waiting"
	case !v.Attached:
		return "none"
	case v.Agent:
		text = "attached, with its agent"
	}
	if v.HolderPID != 0 {
		text += ": " + process(v.HolderPID, v.HolderName)
	}
	return text
}
