package dedup

import (
	"bytes"
	"errors"
	"testing"

	"vhost-dedup/dedup/internal/testkit/fakedisk"
)

// FuzzSuperblock gives its input valid checksums too, or it would never get past them.
func FuzzSuperblock(f *testing.F) {
	p := must(openPool(fakedisk.New(1), Options{Create: true}, smallLimits()))
	write(f, must(p.CreateVolume("v", 1<<20)), 0, distinct(0, 2))
	good := must(p.superblockLocked(p.journal.point()).encode())
	ok(f, p.Close())
	f.Add(good)
	f.Fuzz(func(t *testing.T, b []byte) {
		_, _ = decodeSuperblock(bytes.NewReader(b))
		if b = bytes.Clone(b); len(b) < superHeaderSize {
			return
		}
		le.PutUint32(b[24:], uint32(len(b)-superHeaderSize))
		le.PutUint32(b[28:], checksum(0, b[superHeaderSize:]))
		le.PutUint32(b[32:], checksum(0, b[:32]))
		s, err := decodeSuperblock(bytes.NewReader(b))
		if err != nil {
			equal(t, "a known error", errors.Is(err, ErrDamaged) || errors.Is(err, errUnknownFormat), true)
			return
		}
		first := must(s.encode())
		equal(t, "encoding is stable", bytes.Equal(first, must(must(decodeSuperblock(bytes.NewReader(first))).encode())), true)
	})
}

// FuzzJournal appends its input to a journal, as a valid frame or as it is.
// The pool must then refuse to open, or be consistent.
func FuzzJournal(f *testing.F) {
	for _, r := range []record{
		{kind: recordShare, volume: 1, lbn: 9, block: firstDataBlock},
		{kind: recordUnmap, volume: 1, count: mapEnd},
		{kind: recordFlags, block: firstDataBlock, blockFlags: blockDamaged},
		{kind: recordCreate, volume: 2, source: 1, size: 512, name: "copy"},
		{kind: recordUpdate, volume: 1, size: 1024, volumeFlags: volumeDying},
		{kind: recordStore, volume: 1, block: firstDataBlock + 5},
		{kind: recordDrop, volume: 1},
	} {
		f.Add(r.appendTo(nil), true)
	}
	f.Add(make([]byte, 64), false)
	f.Fuzz(func(t *testing.T, b []byte, framed bool) {
		r := newRig(t, Options{})
		write(t, r.create("v"), 0, distinct(0, 2))
		b, j := b[:min(len(b), 1024)&^(frameAlignment-1)], r.journal
		if framed {
			j.frame = append(j.frame, b...)
			ok(t, errors.Join(j.write(), r.settle())) // once synced, its data is not checked
		} else {
			must(j.file.WriteAt(b, int64(j.head)))
		}
		r.kill()
		p, err := openPool(r.disk, Options{}, r.limits)
		if err != nil {
			fails(t, err, ErrDamaged)
			return
		}
		if r.Pool = p; len(p.space.regions) < 4 { // auditing terabytes would take too long
			audit(t, p)
		}
	})
}
