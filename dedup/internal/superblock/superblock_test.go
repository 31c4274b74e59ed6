package superblock

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

func sample() *Superblock {
	s := assert.Must(New(rand.NewChaCha8([32]byte{}), "data", journal.MinSize))
	s.Next, s.Volumes, s.Regions = 2, []catalog.Volume{{ID: 1, Name: "v", Size: 512}}, make([]byte, space.RegionStateSize)
	return s
}

// FuzzSuperblock gives its input valid checksums too, or it would never get past them.
func FuzzSuperblock(f *testing.F) {
	f.Add(assert.Must(sample().Encode()))
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = Decode(bytes.NewReader(b))
		if b = bytes.Clone(b); len(b) < HeaderSize {
			return
		}
		core.LE.PutUint32(b[24:], uint32(len(b)-HeaderSize))
		core.LE.PutUint32(b[28:], core.Checksum(0, b[HeaderSize:]))
		core.LE.PutUint32(b[32:], core.Checksum(0, b[:32]))
		s, err := Decode(bytes.NewReader(b))
		if err != nil {
			assert.True(t, "a known error", errors.Is(err, core.ErrDamaged) || errors.Is(err, ErrUnknownFormat))
			return
		}
		first := assert.Must(s.Encode())
		assert.True(t, "encoding is stable", bytes.Equal(first, assert.Must(assert.Must(Decode(bytes.NewReader(first))).Encode())))
	})
}

// With one copy damaged, a power cut must not find the other half written.
func TestTheOnlyWholeCopyIsWrittenLast(t *testing.T) {
	for seed := range uint64(400) {
		disk := fakedisk.New(seed)
		open := func() *Pair {
			return &Pair{Files: [2]diskio.File{assert.Must(disk.Open(Names[0], true)), assert.Must(disk.Open(Names[1], true))}}
		}
		s := sample()
		s.Regions = make([]byte, 100*space.RegionStateSize) // several sectors
		assert.OK(t, open().Store(s))
		disk.Rot(Names[seed%2], 100)
		disk.Rot(Names[seed%2], core.BlockSize+100) // the repeat

		pair := open()
		s, faults, err := pair.Load()
		assert.True(t, "one fault", err == nil && len(faults) == 1)
		s.Generation, s.Regions = 10, bytes.Repeat([]byte{1}, len(s.Regions))
		disk.CrashAfter(int(seed / 2 % 7))
		assert.Fails(t, pair.Store(s), fakedisk.ErrCrashed)
		disk.Restart(true)
		_, _, err = open().Load()
		assert.OK(t, err)
	}
}

func TestPowerCutAndABadSectorLeaveAWholeCopy(t *testing.T) {
	for seed := range uint64(96) {
		disk := fakedisk.New(seed)
		open := func() *Pair {
			return &Pair{Files: [2]diskio.File{assert.Must(disk.Open(Names[0], true)), assert.Must(disk.Open(Names[1], true))}}
		}
		s, pair := sample(), open()
		s.Regions = make([]byte, 200*space.RegionStateSize) // two pages
		assert.OK(t, pair.Store(s))
		s.Generation, s.Regions = 10, bytes.Repeat([]byte{1}, len(s.Regions))
		disk.CrashAfter(int(seed % 8))
		assert.Fails(t, pair.Store(s), fakedisk.ErrCrashed)
		disk.Restart(true)
		disk.Damage(Names[seed/8%2], int64(seed/16%2)*core.BlockSize, fakedisk.Harms[seed%3])
		pair = open()
		s, _, err := pair.Load()
		assert.OK(t, err)
		assert.OK(t, pair.Store(s))
	}
}

func TestRepeatOfALargerSuperblockDoesNotOutliveIt(t *testing.T) {
	for _, restart := range []bool{false, true} {
		disk := fakedisk.New(1)
		open := func() *Pair {
			return &Pair{Files: [2]diskio.File{assert.Must(disk.Open(Names[0], true)), assert.Must(disk.Open(Names[1], true))}}
		}
		s, pair := sample(), open()
		s.Regions = make([]byte, 200*space.RegionStateSize) // two pages
		if assert.OK(t, pair.Store(s)); restart {
			pair = open()
		}
		s.Generation, s.Regions = 10, nil
		assert.OK(t, pair.Store(s))
		for _, name := range Names {
			disk.Damage(name, 0, fakedisk.Zeroed)
			disk.Damage(name, core.BlockSize, fakedisk.Zeroed)
		}
		_, _, err := open().Load()
		assert.Fails(t, err, core.ErrDamaged)
	}
}
