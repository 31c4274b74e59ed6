package store

import (
	"cmp"
	"slices"
	"strconv"
	"time"
)

// The settings that tell whose content a version holds, and from when. Versions of
// earlier releases have only the first two.
const (
	SettingSerial = "serial" // of the volume or snapshot that was pushed
	SettingPool   = "home"   // differs between pools, and between a pool and its copy
	// SettingSource is the serial of the volume itself, also if a snapshot was pushed.
	SettingSource = "source"
	// SettingTaken is when the volume had this content, in seconds since 1970.
	SettingTaken = "taken"
	// SettingSequence orders what one pool has taken within a second.
	SettingSequence = "sequence"

	settingLate = "late" // Push sets it
)

// Taken returns when the volume had this content, or else when it was pushed.
func (v Version) Taken() time.Time {
	if seconds, err := strconv.ParseInt(v.Settings[SettingTaken], 10, 64); err == nil {
		return time.Unix(seconds, 0).UTC()
	}
	return v.Created.Truncate(time.Second)
}

// Late reports whether the version was pushed after one with newer content. It
// is then the latest of its name only if no such version is left.
func (v Version) Late() bool { return v.Settings[settingLate] != "" }

// olderThan reports whether v's content is known to be from before w's.
func (v Version) olderThan(w Version) bool {
	if order := v.Taken().Compare(w.Taken()); order != 0 || v.Settings[SettingPool] != w.Settings[SettingPool] {
		return order < 0
	}
	ours, errOurs := strconv.ParseUint(v.Settings[SettingSequence], 10, 64)
	theirs, errTheirs := strconv.ParseUint(w.Settings[SettingSequence], 10, 64)
	return cmp.Or(errOurs, errTheirs) == nil && ours < theirs
}

// byAge orders versions that are in the order of their numbers. Clocks move only
// those that were late, so that a wrong clock cannot make a new backup an old one.
func byAge(versions []Version) (ordered []Version) {
	for _, v := range versions {
		at := len(ordered)
		for v.Late() && at > 0 && v.olderThan(ordered[at-1]) {
			at--
		}
		ordered = slices.Insert(ordered, at, v)
	}
	return ordered
}

// BySource divides a name's versions, which are in the order of their numbers, by
// the volume that they are of.
//
// An earlier release recorded a snapshot's own serial. So a serial that stands
// alone counts as the first volume that its pool has since pushed under the name,
// or else with the others of that pool.
func BySource(versions []Version) (groups [][]Version) {
	serials, firstOfPool := map[string]int{}, map[string]string{}
	for _, v := range versions {
		source, pool := v.Settings[SettingSource], v.Settings[SettingPool]
		if source == "" {
			serials[v.Settings[SettingSerial]]++
		} else {
			serials[source] += 2
			firstOfPool[pool] = cmp.Or(firstOfPool[pool], source)
		}
	}
	places := map[string]int{}
	for _, v := range versions {
		source, serial, pool := v.Settings[SettingSource], v.Settings[SettingSerial], v.Settings[SettingPool]
		if source == "" && serials[serial] > 1 {
			source = serial
		}
		source = cmp.Or(source, firstOfPool[pool], "pool "+pool)
		if _, known := places[source]; !known {
			places[source], groups = len(groups), append(groups, nil)
		}
		groups[places[source]] = append(groups[places[source]], v)
	}
	return groups
}
