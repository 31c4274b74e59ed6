// Package superblock is the root of a pool: its identity and last checkpoint.
package superblock

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
)

// A superblock file is a header and a JSON body:
//
//	0  magic   16  version   20  required features   24  body length
//	28 body checksum         32  header checksum     36  body
//
// Every format version keeps this header, so that any release can tell a
// newer pool from a damaged one.
const (
	magic      = "vhost-dedup pool"
	HeaderSize = 36
	maxBody    = 256 << 20

	Version       = 3
	knownFeatures = featureKept

	// featureKept was set while a pool of format 2 had bases or backings.
	featureKept = 1

	algorithmHighway128 = 1

	idSize  = 16
	keySize = 32
)

// ErrUnknownFormat refuses a pool that this release cannot understand.
var ErrUnknownFormat = fmt.Errorf("%w pool: it was written by a newer release", core.ErrInvalid)

// Identity is fixed when a pool is made, except that its data can move.
type Identity struct {
	ID          []byte `json:"id"`
	Algorithm   int    `json:"fingerprint_algorithm"`
	Key         []byte `json:"fingerprint_key"`
	DataPath    string `json:"data_path"`
	Capacity    int64  `json:"data_capacity"` // bytes; zero for a file that grows
	JournalSize int64  `json:"journal_size"`
	// FormerPaths are the last few from which the data was moved, the latest last.
	FormerPaths []string `json:"former_data_paths,omitempty"`
}

// Seed ties checksums to one pool, so that another pool's files fail them.
func (id *Identity) Seed() uint32 { return core.Checksum(0, id.ID) }

// Stamp ties the data to a moment of the pool's history. Format 1 had none,
// which is the zero value.
type Stamp struct {
	Generation uint64 `json:"generation"`
	Random     uint64 `json:"random"` // tells histories apart that a restore has forked
}

// Checkpoint is the metadata at a point of the journal.
type Checkpoint struct {
	// Unverified is set while blocks may hold other content than the metadata
	// says, unnoticed: from when a repair drops part of the journal, or data of
	// another moment is adopted, until all data is checked.
	Unverified bool                      `json:"unverified"`
	Replay     journal.Point             `json:"replay"`
	Tables     [pager.Tables]pager.State `json:"tables"`
	Nodes      maps.State                `json:"nodes"`
	Copies     pager.CopyPosition        `json:"page_copies,omitempty"`
	Regions    []byte                    `json:"regions"`
	Scrub      Scrub                     `json:"scrub,omitzero"`
	Blocks
	Catalog
}

// Scrub is the outcome of the last scrub that came to its end.
type Scrub struct {
	Ended    int64 `json:"ended"`    // Unix time
	Repaired int64 `json:"repaired"` // blocks and pages
	Damaged  int64 `json:"damaged"`  // those that stayed so, and lost parts of maps
}

// These are embedded, so that their keys stand beside the others.
type (
	// Blocks is the state of the block table.
	Blocks = blocks.State
	// Catalog is the volumes that their table lacks.
	Catalog = catalog.State
)

// Superblock is one version of the root.
type Superblock struct {
	// Version is that of the format in which it was read. Encode writes the current.
	Version uint32 `json:"-"`
	Identity
	Generation uint64 `json:"generation"`
	// Unlabelled is set while the data device may still lack its label.
	Unlabelled bool `json:"unlabelled"`
	// Stopped is set from the end of a clean stop to the next start. Nothing follows the checkpoint then.
	Stopped bool `json:"stopped,omitempty"`
	// Stamps are what the data's label had when this was written, and what it
	// was about to get.
	Stamps [2]Stamp `json:"stamps"`
	Checkpoint
}

// New returns the superblock of an empty pool, with secrets from random.
func New(random io.Reader, dataPath string, journalSize int64) (*Superblock, error) {
	secrets := make([]byte, idSize+keySize)
	_, err := io.ReadFull(random, secrets)
	return &Superblock{
		Version: Version, Unlabelled: true, Checkpoint: Checkpoint{Catalog: catalog.State{Next: 1}},
		Identity: Identity{
			ID: secrets[:idSize], Algorithm: algorithmHighway128, Key: secrets[idSize:], DataPath: dataPath, JournalSize: journalSize,
		},
	}, err
}

// Encode returns the content of a superblock file.
func (s *Superblock) Encode() ([]byte, error) {
	body, err := json.Marshal(s)
	if err != nil {
		return nil, fmt.Errorf("encode superblock: %w", err)
	}
	if len(body) > maxBody {
		return nil, fmt.Errorf("superblock of %d bytes is over its limit of %d", len(body), maxBody)
	}
	b := []byte(magic)
	for _, field := range []uint32{Version, 0, uint32(len(body)), core.Checksum(0, body)} {
		b = core.LE.AppendUint32(b, field)
	}
	return append(core.LE.AppendUint32(b, core.Checksum(0, b)), body...), nil
}

// Decode reads a superblock of any released format, as the current one has it.
func Decode(r io.ReaderAt) (*Superblock, error) {
	var h [HeaderSize]byte
	if _, err := r.ReadAt(h[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, fmt.Errorf("%w: %w", core.ErrUnreadable, err)
	}
	le := core.LE
	if string(h[:16]) != magic || le.Uint32(h[32:]) != core.Checksum(0, h[:32]) {
		return nil, fmt.Errorf("%w header", core.ErrDamaged)
	}
	s := &Superblock{Version: le.Uint32(h[16:])}
	if s.Version == 0 || s.Version > Version {
		return nil, fmt.Errorf("%w: its format version is %d and this release knows %d; upgrade vhost-dedup",
			ErrUnknownFormat, s.Version, Version)
	}
	if unknown := le.Uint32(h[20:]) &^ knownFeatures; unknown != 0 {
		return nil, fmt.Errorf("%w: it needs format features %#x; upgrade vhost-dedup", ErrUnknownFormat, unknown)
	}
	body, err := io.ReadAll(io.NewSectionReader(r, HeaderSize, int64(min(le.Uint32(h[24:]), maxBody))))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", core.ErrUnreadable, err)
	}
	if le.Uint32(h[28:]) != core.Checksum(0, body) || json.Unmarshal(body, s) != nil || !s.valid() {
		return nil, fmt.Errorf("%w body", core.ErrDamaged)
	}
	if s.Algorithm != algorithmHighway128 {
		return nil, fmt.Errorf("%w: its fingerprint algorithm is %d; upgrade vhost-dedup", ErrUnknownFormat, s.Algorithm)
	}
	if s.Version == 1 {
		// Its IDs were PBNs. All else that it lacks means the same when it is zero.
		s.InUse = space.UsedByRegion(s.Regions)
	}
	if s.Version < 3 {
		s.Former = blocks.Former{To: core.BlockID(len(s.InUse)) * blocks.RangeIDs}
	}
	for i := 0; i < len(s.Volumes) && s.Version < 3; i++ {
		s.Volumes[i].Shrunk = true // nothing says that it was not
	}
	return s, nil
}

// valid checks what the rest of the pool takes for granted.
func (s *Superblock) valid() bool {
	return s.VolumesValid() && len(s.ID) == idSize && len(s.Key) == keySize && s.DataPath != "" && s.Capacity >= 0 &&
		s.JournalSize >= journal.MinSize && s.JournalSize <= journal.MaxSize && s.JournalSize%core.BlockSize == 0 &&
		s.Replay.Position >= 0 && s.Replay.Position < 1<<62 && s.Replay.Position%journal.Alignment == 0 &&
		len(s.Regions)%space.RegionStateSize == 0 && len(s.Regions)/space.RegionStateSize <= space.MaxRegions &&
		len(s.InUse) <= space.MaxRegions && s.Former.To <= 1<<core.NumberBits && s.Nodes.Last < maps.AbsentNode
}
