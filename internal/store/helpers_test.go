package store

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

var testKey = bytes.Repeat([]byte{7}, format.KeySize)

// A content stands for a block that does not compress. Zero is zeros.
type content uint64

func (c content) fill(block []byte) {
	if clear(block[:BlockSize]); c == 0 {
		return
	}
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], uint64(c))
	_, _ = rand.NewChaCha8(seed).Read(block[:BlockSize])
}

func fingerprintOf(block []byte) Fingerprint {
	sum := sha256.Sum256(block)
	return Fingerprint(sum[:])
}

// An image is a sparse volume.
type image struct {
	blocks int64
	data   map[int64]content
}

func newImage(blocks int64) image { return image{blocks, map[int64]content{}} }

// with returns a copy with count blocks of consecutive contents, or holes for zero.
func (m image) with(first, count int64, from content) image {
	m.data = maps.Clone(m.data)
	for i := range count {
		if m.data[first+i] = from + content(i); from == 0 {
			delete(m.data, first+i)
		}
	}
	return m
}

func (m image) resized(blocks int64) image {
	data := maps.Clone(m.data)
	maps.DeleteFunc(data, func(block int64, _ content) bool { return block >= blocks })
	return image{blocks, data}
}

func (m image) spec(name string, parent Ref) PushSpec {
	return PushSpec{Name: name, Volume: Volume{Size: m.blocks * BlockSize, SectorSize: 512}, Parent: parent}
}

// change is a Source.
type change struct{ from, to image }

func (c change) extents() (extents []Extent) {
	blocks := slices.AppendSeq(slices.Collect(maps.Keys(c.from.data)), maps.Keys(c.to.data))
	slices.Sort(blocks)
	for _, block := range slices.Compact(blocks) {
		hole, last := c.to.data[block] == 0, len(extents)-1
		switch {
		case block >= c.to.blocks || c.from.data[block] == c.to.data[block]:
		case last >= 0 && extents[last].First+extents[last].Count == block && extents[last].Hole == hole:
			extents[last].Count++
		default:
			extents = append(extents, Extent{block, 1, hole})
		}
	}
	return extents
}

func (c change) Changes(_ context.Context, yield func(Extent) error) error {
	for _, e := range c.extents() {
		if err := yield(e); err != nil {
			return err
		}
	}
	return nil
}

func (c change) Read(_ context.Context, extents []Extent, data []byte, fingerprints []Fingerprint) error {
	for _, e := range extents {
		for i := range e.Count {
			c.to.data[e.First+i].fill(data[:BlockSize])
			fingerprints[0] = fingerprintOf(data[:BlockSize])
			data, fingerprints = data[BlockSize:], fingerprints[1:]
		}
	}
	return nil
}

// listed is a Source that yields given extents of an image.
type listed struct {
	change
	list []Extent
}

func (l listed) Changes(_ context.Context, yield func(Extent) error) error {
	for _, e := range l.list {
		_ = yield(e) // as a careless caller would
	}
	return nil
}

func pushWhole(t testing.TB, s *Store, name string, m image) Version {
	t.Helper()
	return pushChange(t, s, name, Version{}, image{}, m)
}

func pushChange(t testing.TB, s *Store, name string, parent Version, from, to image) Version {
	t.Helper()
	v, err := s.Push(t.Context(), to.spec(name, parent.Ref), change{from, to})
	assert.OK(t, err)
	return v
}

// locations returns where each block of data lies. Unlike a Reader, it passes over no damage.
func locations(ctx context.Context, s *Store, v Version) (map[int64]format.Location, error) {
	found := map[int64]format.Location{}
	var walk func(at format.Location, level int, start int64) error
	walk = func(at format.Location, level int, start int64) error {
		page, err := s.packReader.page(ctx, at, level)
		for _, run := range page.Runs {
			for i := 0; err == nil && i < int(run.Count); i++ {
				if block := start + (int64(run.Start)+int64(i))*format.EntryBlocks(level); level > 0 {
					err = walk(run.At.Plus(i), level-1, block)
				} else {
					found[block] = run.At.Plus(i)
				}
			}
		}
		return err
	}
	return found, walk(v.tree, format.TopLevel, 0)
}

// compare returns why a version is not exactly an image.
func compare(ctx context.Context, r *Reader, m image) error {
	data, err := locations(ctx, r.store, r.version)
	if err != nil {
		return r.describe(err)
	}
	var extents []Extent
	for _, block := range slices.Sorted(maps.Keys(data)) {
		if last := len(extents) - 1; last >= 0 && extents[last].First+extents[last].Count == block {
			extents[last].Count++
		} else {
			extents = append(extents, Extent{First: block, Count: 1})
		}
	}
	if want := (change{to: m}).extents(); r.version.Blocks() != m.blocks || !slices.Equal(extents, want) {
		return fmt.Errorf("%w: %s has the extents %v, want %v", errWrongData, r.version.Ref, extents, want)
	}
	want := make([]byte, BlockSize)
	for _, e := range extents {
		e.Count = min(e.Count+1, m.blocks-e.First) // and a hole
		got := bytes.Repeat([]byte{1}, int(e.Count)*BlockSize)
		if err := r.Read(ctx, e.First, got); err != nil {
			return err
		}
		for i := range e.Count {
			if m.data[e.First+i].fill(want); !bytes.Equal(got[i*BlockSize:][:BlockSize], want) {
				return fmt.Errorf("%w: block %d of %s", errWrongData, e.First+i, r.version.Ref)
			}
		}
	}
	return nil
}

var errWrongData = errors.New("wrong data")

func verify(t testing.TB, s *Store, v Version, m image) {
	t.Helper()
	assert.OK(t, compare(t.Context(), s.NewReader(v, nil), m))
}

func verifySound(t testing.TB, s *Store) {
	t.Helper()
	report, err := s.Check(t.Context(), CheckOptions{Data: true})
	if err != nil || len(report.Problems) > 0 {
		t.Fatalf("check: %+v, %v", report, err)
	}
}

func mustPrune(t testing.TB, s *Store) PruneReport {
	t.Helper()
	report, err := s.Prune(t.Context(), PruneOptions{})
	assert.OK(t, err)
	return report
}

// cost returns the traffic of a function.
func cost(s *Store, do func()) Stats {
	before := s.Stats()
	do()
	after := s.Stats()
	return Stats{Requests: after.Requests - before.Requests, BytesSent: after.BytesSent - before.BytesSent, BytesReceived: after.BytesReceived - before.BytesReceived}
}

// background runs a function, and returns one that waits for its results.
func background[T any](do func() (T, error)) func() (T, error) {
	var wg sync.WaitGroup
	var value T
	var err error
	wg.Go(func() { value, err = do() })
	return func() (T, error) {
		wg.Wait()
		return value, err
	}
}

// pool is a Local.
type pool map[Fingerprint]content

func poolOf(m image) pool {
	p, block := pool{}, make([]byte, BlockSize)
	for _, c := range m.data {
		c.fill(block)
		p[fingerprintOf(block)] = c
	}
	return p
}

func (pool) Fingerprint(block []byte) Fingerprint { return fingerprintOf(block) }

func (p pool) ReadBlock(fp Fingerprint, block []byte) bool {
	p[fp].fill(block)
	return p[fp] != 0
}
