package catalog

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
)

// A page of the table is records end to end, and then zeros. A record is:
//
//	 0 ID      4 flags    6 marks    7 name's length   8 source's length   10 reference's length
//	12 root   16 base    20 backing 24 mapped blocks  32 serial           40 size
//	48 created           56 source's serial           64 IOPS             72 bandwidth
//	80 name, source, reference
//
// Its length does not depend on the map, so no write makes it outgrow its page.
const (
	recordHeader = 80
	pageBytes    = pager.PageWords * 8

	// maxSourceLength allows for the longest that the journal takes, after JSON has
	// replaced each byte that is not UTF-8.
	maxSourceLength = 3 * 255
)

const (
	markPinned = 1 << iota
	markSuspect
	markShrunk
)

func (v *Volume) recordBytes() int { return recordHeader + len(v.Name) + len(v.Source) + len(v.Ref) }

func markIf(on bool, mark byte) byte {
	if on {
		return mark
	}
	return 0
}

func (v *Volume) appendRecord(b []byte) []byte {
	le := core.LE
	b = le.AppendUint16(le.AppendUint32(b, uint32(v.ID)), uint16(v.Flags))
	b = append(b, markIf(v.Pinned, markPinned)|markIf(v.Suspect, markSuspect)|markIf(v.Shrunk, markShrunk), byte(len(v.Name)))
	b = le.AppendUint16(le.AppendUint16(b, uint16(len(v.Source))), uint16(len(v.Ref)))
	for _, field := range [...]uint32{uint32(v.Root.Node), uint32(v.Base), uint32(v.Backing)} {
		b = le.AppendUint32(b, field)
	}
	for _, field := range [...]int64{v.Root.Mapped, int64(v.Serial), v.Size, v.Created, int64(v.SourceSerial), v.IOPS, v.Bandwidth} {
		b = le.AppendUint64(b, uint64(field))
	}
	return append(append(append(b, v.Name...), v.Source...), v.Ref...)
}

// decodePage reports whether the body is whole records of valid volumes.
func decodePage(b []byte) (volumes []*Volume, ok bool) {
	le := core.LE
	for len(b) >= recordHeader && le.Uint32(b) != 0 {
		source := recordHeader + int(b[7])
		ref := source + int(le.Uint16(b[8:]))
		end := ref + int(le.Uint16(b[10:]))
		if end > len(b) {
			return nil, false
		}
		field := func(offset int) int64 { return int64(le.Uint64(b[offset:])) }
		v := &Volume{
			ID: core.VolumeID(le.Uint32(b)), Flags: Flags(le.Uint16(b[4:])),
			Pinned: b[6]&markPinned != 0, Suspect: b[6]&markSuspect != 0, Shrunk: b[6]&markShrunk != 0,
			Root: maps.Subtree{Node: maps.NodeID(le.Uint32(b[12:])), Mapped: field(24)},
			Base: core.VolumeID(le.Uint32(b[16:])), Backing: core.VolumeID(le.Uint32(b[20:])),
			Serial: le.Uint64(b[32:]), Size: field(40), Created: field(48), SourceSerial: le.Uint64(b[56:]), IOPS: field(64), Bandwidth: field(72),
			Name: string(b[recordHeader:source]), Source: string(b[source:ref]), Ref: string(b[ref:end]),
		}
		if !v.Valid() {
			return nil, false
		}
		volumes, b = append(volumes, v), b[end:]
	}
	return volumes, core.IsZero(b)
}
