package dedup

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// unkeyedHash makes the sample the same in every run.
func unkeyedHash(block []byte) Fingerprint {
	sum := sha256.Sum256(block[:8])
	return Fingerprint(sum[:])
}

func smallIndexRig(t *testing.T) *rig {
	r := newRig(t, Options{Compress: true}, func(r *rig) { r.limits.IndexBytes, r.limits.journalSize = 1, 4<<20 })
	r.store.Hash = unkeyedHash
	return r
}

func TestCopyOfTheOldestDataIsFoundThroughTheIndexsSample(t *testing.T) {
	const oldest, others = 8 * mib, 160 * mib // five times what the index holds
	for name, store := range map[string]func(v *Volume, data []byte){
		"an import":    func(v *Volume, data []byte) { assert.Must(v.WriteCompact(data, 0)) },
		"large writes": func(v *Volume, data []byte) { write(t, v, 0, data) },
		"small writes": func(v *Volume, data []byte) {
			for i := range int64(oldest) {
				write(t, v, i, data[i*BlockSize:][:BlockSize])
			}
		},
	} {
		r := smallIndexRig(t)
		assert.Must(r.create("v").WriteCompact(distinct(0, oldest+others), 0))
		r.close()
		r.limits.Pages = 32 // so the copy meets pages that it must wait for
		r.open()
		r.store.Hash = unkeyedHash
		store(r.create("copy"), distinct(0, oldest))
		twice := r.Stats().PhysicalBlocks - oldest - others
		assert.True(t, fmt.Sprintf("%s: %d blocks are stored again", name, twice), twice < oldest*3/100)
		expect(t, r.volume("copy"), 0, distinct(0, oldest))
		r.kill()
	}
}

func TestCopyInAnotherOrderIsFoundThroughTheIndexsSample(t *testing.T) {
	const oldest, others = 8 * mib, 160 * mib
	r := smallIndexRig(t)
	assert.Must(r.create("v").WriteCompact(distinct(0, oldest+others), 0))
	r.close()
	r.limits.Pages = 1024
	r.open()
	r.store.Hash = unkeyedHash
	v := r.create("copy")
	for i := oldest - 1; i >= 0; i-- {
		write(t, v, int64(i), distinct(i, 1))
	}
	twice := r.Stats().PhysicalBlocks - oldest - others
	assert.True(t, fmt.Sprintf("%d blocks are stored again", twice), twice < oldest*5/100)
}

func TestLoneCopiesOfOldBlocksLeaveTheRecentOnesInTheIndex(t *testing.T) {
	const old, recent = 160 * mib, mib
	r := smallIndexRig(t)
	v, copies := r.create("v"), r.create("copies")
	assert.Must(v.WriteCompact(distinct(0, old+recent), 0))
	for i, block := range rand.New(rand.NewPCG(1, 2)).Perm(old / 2)[:600] {
		write(t, copies, int64(i), distinct(block, 1))
	}
	before := r.Stats().PhysicalBlocks
	for i := range recent / 32 {
		write(t, copies, int64(1000+i), distinct(old+i*32, 1))
	}
	assert.Equal(t, "recent blocks stored again", r.Stats().PhysicalBlocks-before, 0)
}
