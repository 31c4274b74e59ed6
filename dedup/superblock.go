package dedup

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/diskio"
)

// A superblock file is a header and a JSON body:
//
//	0  magic   16  version   20  required features   24  body length
//	28 body checksum         32  header checksum     36  body
//
// Every format version keeps this header, so that any release can tell a
// newer pool from a damaged one.
const (
	superMagic      = "vhost-dedup pool"
	superHeaderSize = 36
	maxSuperBody    = 128 << 20

	formatVersion = 1
	knownFeatures = 0

	algorithmHighway128 = 1
)

var superNames = [2]string{"superblock.0", "superblock.1"}

var errUnknownFormat = errors.New("written by a newer release")

// identity is fixed when a pool is made.
type identity struct {
	ID          []byte `json:"id"`
	Algorithm   int    `json:"fingerprint_algorithm"`
	Key         []byte `json:"fingerprint_key"`
	DataPath    string `json:"data_path"`
	Capacity    int64  `json:"data_capacity"` // bytes; zero for a file that grows
	JournalSize int64  `json:"journal_size"`
}

// seed ties checksums to one pool, so that another pool's files fail them.
func (id *identity) seed() uint32 { return checksum(0, id.ID) }

// superblock is the root of a checkpoint.
type superblock struct {
	identity
	Generation uint64 `json:"generation"`
	// Unlabelled is set while the data device may still lack its label.
	Unlabelled bool `json:"unlabelled"`
	// Unverified is set from when a repair drops part of the journal until it has
	// checked all data: what it dropped may have let blocks be reused.
	Unverified bool                   `json:"unverified"`
	Replay     replayPoint            `json:"replay"`
	Tables     [tableCount]tableState `json:"tables"`
	Nodes      nodeState              `json:"nodes"`
	Regions    []byte                 `json:"regions"`
	Damaged    int64                  `json:"damaged_blocks"`
	NextVolume volumeID               `json:"next_volume"`
	Volumes    []volumeState          `json:"volumes"`
}

func (s *superblock) encode() ([]byte, error) {
	body, err := json.Marshal(s)
	if err != nil {
		return nil, fmt.Errorf("encode superblock: %w", err)
	}
	if len(body) > maxSuperBody {
		return nil, fmt.Errorf("superblock of %d bytes is over its limit of %d", len(body), maxSuperBody)
	}
	b := []byte(superMagic)
	for _, field := range []uint32{formatVersion, knownFeatures, uint32(len(body)), checksum(0, body)} {
		b = le.AppendUint32(b, field)
	}
	return append(le.AppendUint32(b, checksum(0, b)), body...), nil
}

func decodeSuperblock(r io.ReaderAt) (*superblock, error) {
	var h [superHeaderSize]byte
	if _, err := r.ReadAt(h[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if string(h[:16]) != superMagic || le.Uint32(h[32:]) != checksum(0, h[:32]) {
		return nil, fmt.Errorf("%w header", ErrDamaged)
	}
	if version := le.Uint32(h[16:]); version != formatVersion {
		return nil, fmt.Errorf("%w: its format version is %d and this release knows %d; upgrade vhost-dedup",
			errUnknownFormat, version, formatVersion)
	}
	if unknown := le.Uint32(h[20:]) &^ knownFeatures; unknown != 0 {
		return nil, fmt.Errorf("%w: it needs format features %#x; upgrade vhost-dedup", errUnknownFormat, unknown)
	}
	body, err := io.ReadAll(io.NewSectionReader(r, superHeaderSize, int64(min(le.Uint32(h[24:]), maxSuperBody))))
	if err != nil {
		return nil, err
	}
	s := new(superblock)
	if le.Uint32(h[28:]) != checksum(0, body) || json.Unmarshal(body, s) != nil || !s.valid() {
		return nil, fmt.Errorf("%w body", ErrDamaged)
	}
	if s.Algorithm != algorithmHighway128 {
		return nil, fmt.Errorf("%w: its fingerprint algorithm is %d; upgrade vhost-dedup", errUnknownFormat, s.Algorithm)
	}
	return s, nil
}

// valid checks what the rest of the package takes for granted.
func (s *superblock) valid() bool {
	ids, names := map[volumeID]bool{}, map[string]bool{}
	for _, v := range s.Volumes {
		if !v.valid() || v.ID >= s.NextVolume || ids[v.ID] || (names[v.Name] && v.Flags&volumeDying == 0) {
			return false
		}
		ids[v.ID] = true
		names[v.Name] = names[v.Name] || v.Flags&volumeDying == 0
	}
	return len(s.ID) == poolIDSize && len(s.Key) == keySize && s.DataPath != "" && s.Capacity >= 0 &&
		s.JournalSize >= minJournalSize && s.JournalSize <= maxJournalSize && s.JournalSize%BlockSize == 0 &&
		s.Replay.Position >= 0 && s.Replay.Position < 1<<62 && s.Replay.Position%frameAlignment == 0 &&
		len(s.Regions)%regionStateSize == 0 && len(s.Regions)/regionStateSize <= maxRegions &&
		s.NextVolume > 0 && len(s.Volumes) <= maxVolumes && s.Nodes.Last < lostNode && s.Nodes.Free <= s.Nodes.Last
}

// superFiles are the two copies of the superblock. They are written one after
// the other, so one of them is whole at any moment.
type superFiles [2]diskio.File

// load returns the newest whole copy and the faults of the others.
// It fails if a copy has an unknown format or none is whole.
func (f superFiles) load() (newest *superblock, faults []error, err error) {
	for i, file := range f {
		if file == nil {
			faults = append(faults, fmt.Errorf("%s is missing", superNames[i]))
			continue
		}
		file.Forget()
		s, err := decodeSuperblock(file)
		switch {
		case errors.Is(err, errUnknownFormat):
			return nil, nil, err
		case err != nil:
			faults = append(faults, fmt.Errorf("%s: %w", superNames[i], err))
		case newest != nil && !bytes.Equal(s.ID, newest.ID):
			return nil, nil, fmt.Errorf("%w: its two superblocks belong to different pools; remove the foreign one", ErrDamaged)
		case newest == nil || s.Generation > newest.Generation:
			newest = s
		}
	}
	if newest == nil {
		return nil, faults, fmt.Errorf("%w: neither superblock can be read (%w; %w); restore the pool from a backup",
			ErrDamaged, faults[0], faults[1])
	}
	return newest, faults, nil
}

// store makes both copies hold s durably. A copy that already does is not
// rewritten, since it may be the only whole one.
func (f superFiles) store(s *superblock) error {
	b, err := s.encode()
	if err != nil {
		return err
	}
	var stale []diskio.File
	old := make([]byte, len(b))
	for _, file := range f {
		if n, _ := file.ReadAt(old, 0); !bytes.Equal(old[:n], b) {
			stale = append(stale, file)
		} else if err := file.Sync(); err != nil {
			return err
		}
	}
	for _, file := range stale {
		// Room to grow lets later checkpoints succeed on a full filesystem.
		_ = file.Allocate(0, ceilDiv(2*int64(len(b)), 256<<10)*(256<<10))
		if _, err := file.WriteAt(b, 0); err != nil {
			return err
		}
		if err := file.Sync(); err != nil {
			return err
		}
	}
	return nil
}
