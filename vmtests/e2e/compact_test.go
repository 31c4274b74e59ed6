package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

func compressible(int) pattern.ID { return pattern.NewCompressible() }

func (r rig) expectCompressed(want bool) {
	r.Helper()
	stats := r.stats()
	if distinct := stats.PhysicalBlocks * blockSize; want && stats.StoredBytes > distinct*3/4 || !want && stats.StoredBytes != distinct {
		r.Fatalf("%d distinct bytes are stored in %d", distinct, stats.StoredBytes)
	}
}

// scatter writes each block of a volume, in random order.
func (r rig) scatter(v *workload.Volume) {
	r.Helper()
	for _, block := range rand.New(rand.NewPCG(1, 2)).Perm(len(v.Blocks)) {
		_, err := v.Run(workload.Job{Write: true, Start: block, End: block + 1, Content: compressible})
		r.must(err)
	}
	r.must(v.Flush())
}

// The guest reads all between its writes, and has neither a lender nor a host
// cache that could hide a block that was moved wrongly.
func TestCompactionUnderWritesAndKills(t *testing.T) {
	const blocks = 16 * workload.MiB
	r := newRig(t, "--cache", "off")
	v := r.create("disk", blocks, frontend.Options{Reconnect: true})
	r.scatter(v)
	r.cli("volume", "snapshot", "disk", "before")
	before := r.attach("before", v.Blocks, frontend.Options{Reconnect: true})
	var rounds atomic.Uint64
	stop := r.background(func(func() bool) error {
		_, err := v.Run(workload.Job{Write: true, Random: true, Depth: 8, Until: count(blocks / 2), Content: compressible, Seed: rounds.Load()})
		err = errors.Join(err, v.Verify())
		rounds.Add(1)
		return err
	})
	awaitRound := func() {
		seen := rounds.Load()
		r.eventually("the guest has written and read again", func() bool { return rounds.Load() > seen+1 || t.Failed() })
	}

	cutShort := 0
	for i := 0; (i < 5 || cutShort < 3) && !t.Failed(); i++ {
		awaitRound()
		// Each kill comes at another depth into the job.
		goal := r.stats().BlocksCompacted + 1 + int64(i%5)*blocks/8
		var outcome error
		var ended atomic.Bool
		go func() { _, outcome = r.daemon.Run(t.Context(), "compact"); ended.Store(true) }()
		r.eventually("blocks have been moved", func() bool { return ended.Load() || r.stats().BlocksCompacted >= goal })
		r.must(r.daemon.Kill())
		r.eventually("compact has ended", ended.Load)
		if outcome != nil {
			if cutShort++; !strings.Contains(outcome.Error(), "the daemon went away") {
				t.Error(outcome)
			}
		}
		r.must(r.daemon.Start(t.Context()))
		if i == 100 {
			t.Fatalf("only %d kills came during a compaction", cutShort)
		}
	}
	r.cli("compact")
	awaitRound()
	stop()
	r.cli("compact")
	r.expectCompressed(true)
	r.must(errors.Join(v.Verify(), before.Verify()))
	r.checkPool()
}

func TestCompressionOffOnlyDefragments(t *testing.T) {
	const blocks = 8 * workload.MiB
	r := newRig(t, "--compression", "off", "--cache", "off")
	v := r.create("disk", blocks, frontend.Options{Reconnect: true})
	r.scatter(v)
	r.cli("compact", "disk")
	r.expectCompressed(false)
	before := r.stats()
	r.must(v.Verify())
	if reads := r.stats().DiskReads - before.DiskReads; before.BlocksCompacted < blocks || reads > blocks/16 {
		t.Errorf("after %d blocks were compacted, %d took %d requests to read", before.BlocksCompacted, blocks, reads)
	}

	// What is compressed stays so, and can be read.
	for _, setting := range []string{"on", "off"} {
		r.daemon.Flags = []string{"--compression", setting}
		r.must(r.daemon.Restart(t.Context()))
		r.cli("compact")
		r.expectCompressed(true)
		r.must(v.Verify())
	}
	r.checkPool()
}

func TestDamagedCompressedBlockFailsOnlyItsReaders(t *testing.T) {
	// No part of the victim's stamp repeats, so compression leaves it as it is.
	const victim, at = pattern.ID(0x4badc0de1234abcd), 100
	r := newRig(t)
	v, bystander := r.create("disk", workload.MiB, frontend.Options{}), r.create("bystander", workload.MiB, frontend.Options{})
	r.must(v.Fill(func(block int) pattern.ID {
		if block == at {
			return victim
		}
		return pattern.NewCompressible()
	}))
	r.must(bystander.Fill(func(block int) pattern.ID { return v.Blocks[block|1] })) // its neighbours in the pack
	r.cli("volume", "clone", "disk", "clone")
	r.cli("compact")
	r.expectCompressed(true)
	v.Close()
	bystander.Close()
	r.must(r.daemon.Stop())

	path := filepath.Join(r.daemon.Pool, "data")
	data, err := os.ReadFile(path)
	r.must(err)
	stamp := binary.LittleEndian.AppendUint64(nil, uint64(victim))
	r.must(os.WriteFile(path, bytes.ReplaceAll(data, stamp, []byte("damaged!")), 0o600))
	r.must(r.daemon.Start(t.Context()))

	for _, name := range []string{"disk", "clone", "disk"} {
		reader := r.attach(name, v.Blocks, frontend.Options{})
		for block := range reader.Blocks {
			_, err := reader.Run(workload.Job{Start: block, End: block + 1})
			if damaged := block == at; damaged && !errors.Is(err, frontend.IOError) || !damaged && err != nil {
				t.Errorf("block %d of %s: %v", block, name, err)
			}
		}
		reader.Close()
		r.awaitGuests(0)
		r.cli("compact")
	}
	r.must(r.attach("bystander", bystander.Blocks, frontend.Options{}).Verify())
	if stats := r.stats(); stats.DamagedBlocks != 1 || stats.ReadOnlyCause != "" {
		t.Errorf("the daemon says %+v", stats)
	}
}
