package journal

import "vhost-dedup/dedup/internal/core"

// Kind says what a record does.
type Kind uint8

// The numbers are part of the format.
const (
	store1  Kind = 1 // Store, as format 1 had it
	share1  Kind = 2 // Share, likewise
	create1 Kind = 5 // Create, likewise

	Unmap    Kind = 3  // make holes of Count blocks from LBN
	SetBlock Kind = 4  // set a block's flags and location
	Update   Kind = 6  // set a volume's size and flags
	Drop     Kind = 7  // remove a volume whose map is empty
	Open     Kind = 8  // random bytes that set this run's frames apart
	Store    Kind = 9  // map LBN to newly written content
	Share    Kind = 10 // map LBN to a block in use
	Create   Kind = 11 // add a volume, empty or sharing a source's map
	Rename   Kind = 12 // set a volume's name
	Limit    Kind = 13 // set a volume's limits
	Import   Kind = 14 // note the image that a volume is made from
	Rollback Kind = 15 // give a volume a source's map and size, and its own to a new one
	Keep     Kind = 16 // make a staged snapshot the base of the source
	Attach   Kind = 17 // give an empty volume a new backing, of which nothing is fetched
	Adopt    Kind = 18 // replace the markers of one node, the first from LBN on, by what the backing has
	Detach   Kind = 19 // cut the ties that Flags names

	storeLogged Kind = 20 // Store, with a LogPage
	summaryKind Kind = 21 // of earlier frames; it changes nothing
	Lose        Kind = 22 // LBN was written, and its content is unknown; only a summary has this
)

// The flags of a Detach.
const (
	FromBase uint16 = 1 << iota
	FromBacking
	FromPin
)

// A record is 24 bytes and, for some kinds, a tail:
//
//	0 kind   1 name length   2 flags   4 volume   8 a   16 b   24 tail
//
//	kind      a         b       tail
//	Store     LBN       block   fingerprint, location (8 bytes)
//	          and if it is logged, the log's page (8 bytes)
//	Share     LBN       block   the fingerprint's first 8 bytes
//	Unmap     LBN       count
//	SetBlock  location  block   fingerprint
//	Create    size      source  serial, time (8 bytes each), name
//	Update    size
//	Drop
//	Open                        16 random bytes
//	Rename                      name
//	Limit     IOPS      bytes/s
//	Import                      name
//	Rollback            source  name
//	Keep      length    source  reference
//	Attach    length            name, reference
//	Adopt     LBN
//	Detach
//
// Zeros follow a name or a reference, up to a multiple of 8.
const (
	headSize      = 24
	maxNameLength = 64
	maxRecordSize = headSize + 16 + maxNameLength

	// MaxGroup records always fit one frame, even in a ring of MinSize.
	MaxGroup = 32

	lbnLimit = 1 << 40 // beyond any map; the sum of two cannot overflow
)

// Record is one change to the metadata. Its kind says which fields count.
type Record struct {
	Kind            Kind
	Flags           uint16 // a block's or a volume's
	Volume          core.VolumeID
	LBN             core.LBN
	Count           core.LBN
	Block           core.BlockID
	Location        core.Location
	Fingerprint     core.Fingerprint // of a Share, only the prefix counts; format 1 left it zero
	LogPage         core.LogPage     // of a Store whose content may not be at its location yet
	Size            int64
	Source          core.VolumeID
	Serial          uint64
	Created         int64 // Unix time
	Name, Ref       string
	IOPS, Bandwidth int64
}

func (r *Record) appendTo(buf []byte) []byte {
	a, b := uint64(r.LBN), uint64(r.Block)
	switch r.Kind {
	case Unmap:
		b = uint64(r.Count)
	case SetBlock:
		a = uint64(r.Location)
	case Create, Update, Rollback:
		a, b = uint64(r.Size), uint64(r.Source)
	case Limit:
		a, b = uint64(r.IOPS), uint64(r.Bandwidth)
	case Keep, Attach:
		a, b = uint64(len(r.Ref)), uint64(r.Source)
	}
	le, kind := core.LE, r.Kind
	if r.LogPage != 0 {
		kind = storeLogged
	}
	buf = le.AppendUint16(append(buf, byte(kind), byte(len(r.Name))), r.Flags)
	buf = le.AppendUint64(le.AppendUint64(le.AppendUint32(buf, uint32(r.Volume)), a), b)
	switch r.Kind {
	case Store:
		buf = le.AppendUint64(append(buf, r.Fingerprint[:]...), uint64(r.Location))
	case Share:
		buf = append(buf, r.Fingerprint[:8]...)
	case SetBlock, Open:
		buf = append(buf, r.Fingerprint[:]...)
	case Create:
		buf = le.AppendUint64(le.AppendUint64(buf, r.Serial), uint64(r.Created))
	}
	if r.LogPage != 0 {
		buf = le.AppendUint64(buf, uint64(r.LogPage))
	}
	if r.Name != "" {
		buf = append(append(buf, r.Name...), core.Zeros[:-len(r.Name)&7]...)
	}
	if r.Ref != "" {
		buf = append(append(buf, r.Ref...), core.Zeros[:-len(r.Ref)&7]...)
	}
	return buf
}

// tailSizes are by kind. A name comes on top.
var tailSizes = [...]int{store1: 16, SetBlock: 16, create1: 8, Open: 16, Store: 24, Share: 8, Create: 16, storeLogged: 32}

// decode sets r from the start of buf and returns the rest.
func (r *Record) decode(buf []byte) ([]byte, error) {
	if len(buf) < headSize {
		return nil, errShortRecord
	}
	le := core.LE
	*r = Record{Kind: Kind(buf[0]), Flags: le.Uint16(buf[2:]), Volume: core.VolumeID(le.Uint32(buf[4:]))}
	if r.Kind == 0 || int(r.Kind) >= len(tailSizes) {
		return nil, core.Damagef("the journal has a record of the unknown kind %d", r.Kind)
	}
	a, b, size, nameLength := le.Uint64(buf[8:]), le.Uint64(buf[16:]), headSize+tailSizes[r.Kind], int(buf[1])
	end := size + core.CeilDiv(nameLength, 8)*8
	if len(buf) < end {
		return nil, errShortRecord
	}
	r.Name = string(buf[size : size+nameLength])
	switch tail := buf[headSize:size]; r.Kind {
	case Store, store1, storeLogged:
		r.LBN, r.Block, r.Fingerprint = core.LBN(a), core.BlockID(b), core.Fingerprint(tail)
		if r.Location = core.Decode(0, r.Block); r.Kind != store1 {
			r.Location = core.Location(le.Uint64(tail[16:]))
		}
		if r.Kind == storeLogged {
			r.LogPage = core.LogPage(le.Uint32(tail[24:]))
		}
		r.Kind = Store
	case Share, share1:
		r.Kind, r.LBN, r.Block = Share, core.LBN(a), core.BlockID(b)
		copy(r.Fingerprint[:], tail)
	case SetBlock:
		r.Block, r.Location, r.Fingerprint = core.BlockID(b), core.Decode(a, core.BlockID(b)), core.Fingerprint(tail)
	case Unmap:
		r.LBN, r.Count = core.LBN(a), core.LBN(b)
	case Create, create1:
		if r.Kind == Create {
			r.Created = int64(le.Uint64(tail[8:]))
		}
		r.Kind, r.Size, r.Source, r.Serial = Create, int64(a), core.VolumeID(b), le.Uint64(tail)
	case Rollback:
		r.Source = core.VolumeID(b)
	case Keep, Attach:
		if rest := uint64(len(buf) - end); a > rest&^7 {
			return nil, errShortRecord
		}
		r.Source, r.Ref = core.VolumeID(b), string(buf[end:][:a])
		end += core.CeilDiv(len(r.Ref), 8) * 8
	case Adopt:
		r.LBN = core.LBN(a)
	case Limit:
		r.IOPS, r.Bandwidth = int64(a), int64(b)
	case Update:
		r.Size = int64(a)
	}
	return buf[end:], r.checkRange()
}

func (r *Record) checkRange() error {
	if r.LBN >= lbnLimit || r.Count >= lbnLimit || r.Block >= 1<<core.NumberBits {
		return core.Damagef("the journal has a block number that is out of range")
	}
	return nil
}

var errShortRecord = core.Damagef("the journal has a record that is cut short")
