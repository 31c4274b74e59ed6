package blockstore

import (
	"fmt"

	"vhost-dedup/dedup/internal/codec"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
)

// These are for a repair, which has lost what blocks should hold or where they lie.

func (s *Store) readRaw(buffer []byte, first core.PBN) error {
	if err := files.ReadOrZero(s.files.Device, buffer, first.Offset()); err != nil {
		return fmt.Errorf("block %d of the data %w: %w", first, core.ErrUnreadable, err)
	}
	return nil
}

// Identify returns the fingerprint of whatever lies at a location, if that can be a block.
func (s *Store) Identify(at core.Location) (fp core.Fingerprint, found bool, err error) {
	buffer, content := <-s.scratch, make([]byte, core.BlockSize)
	defer func() { s.scratch <- buffer }()
	if err := s.readRaw(buffer[:(at.End()-at.PBN()).Offset()], at.PBN()); err != nil {
		return fp, false, err
	}
	if !codec.Unpack(content, at.In(buffer, at.PBN())) || core.IsZero(content) { // zeros are never stored
		return fp, false, nil
	}
	return s.Fingerprint(content), true, nil
}

// Search is Identify for an extent, which it reads into buffer. It visits the places
// that are given and those that look like compressed blocks, if they are possible.
func (s *Store) Search(first core.PBN, buffer []byte, places []core.Location, possible func(core.Location) bool, visit func(core.Location, core.Fingerprint) error) error {
	if err := s.readRaw(buffer, first); err != nil {
		return err
	}
	for off, stored := range codec.Search(buffer) {
		places = append(places, core.PackedAt(first.Offset()+int64(off), len(stored)))
	}
	content := make([]byte, core.BlockSize)
	for _, at := range places {
		if possible(at) && codec.Unpack(content, at.In(buffer, first)) {
			if err := visit(at, s.Fingerprint(content)); err != nil {
				return err
			}
		}
	}
	return nil
}
