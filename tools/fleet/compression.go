package main

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// The parts here run on the host's disk: a seek would hide what compression
// costs the processor.

const (
	sampleSize = 256 * mib
	rounds     = 5
	blockSize  = workload.BlockSize
)

// eachDistinctBlock calls visit with each block of image that is neither zero
// nor like an earlier one, for as long as it returns true.
func eachDistinctBlock(image string, visit func(block []byte) bool) error {
	f, err := os.Open(image)
	if err != nil {
		return err
	}
	defer f.Close()
	block, zero := make([]byte, blockSize), make([]byte, blockSize)
	seen := map[[sha256.Size]byte]bool{}
	for {
		if _, err := io.ReadFull(f, block); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return fmt.Errorf("%s: %w", image, err)
		}
		if bytes.Equal(block, zero) {
			continue
		}
		if sum := sha256.Sum256(block); !seen[sum] {
			seen[sum] = true
			if !visit(block) {
				return nil
			}
		}
	}
}

// hostSpace stops the daemon and returns what its whole pool takes on the host.
func (r *testHost) hostSpace() (sample, error) {
	if err := r.stop(); err != nil {
		return sample{}, err
	}
	total, err := r.daemon.HostBytes()
	return sample{Name: r.name}.with(toMiB(total), "MiB"), err
}

func (b *bench) space(ctx context.Context) ([]row, error) {
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return nil, err
	}
	var distinct int64
	if err := eachDistinctBlock(disks[0], func([]byte) bool { distinct += blockSize; return true }); err != nil {
		return nil, err
	}
	var empty, pool sample
	var reported control.Stats
	err = b.onHost(ctx, "the whole pool on the host", func(r *testHost) (err error) {
		if err := r.newPool(ctx); err != nil {
			return err
		}
		if empty, err = r.hostSpace(); err != nil {
			return err
		}
		if err := r.daemon.Start(ctx); err != nil {
			return err
		}
		if err := r.daemon.Volume(ctx, "import", "v", disks[0]); err != nil {
			return err
		}
		if reported, err = r.stats(ctx); err != nil {
			return err
		}
		pool, err = r.hostSpace()
		return err
	})
	blocks := sample{Name: "distinct blocks"}.with(toMiB(distinct), "MiB")
	added := sample{Name: "what its import adds to an empty pool"}.with(pool.Value-empty.Value, "MiB")
	result := valueRow("A Debian server's distinct blocks", added, blocks).atLeast(1.8)
	result.Samples = append(result.Samples, sample{Name: "`stored_bytes`"}.with(toMiB(reported.StoredBytes), "MiB"))
	return []row{result, valueRow("The same, with the journal and all else that an empty pool takes", pool, blocks)}, err
}

// A pair has something with compression off, and with it on.
type pair[T any] [2]T

var compressionSwitch = pair[string]{"off", "on"}

// withBoth calls use with a running daemon of each kind, and with a file of data.
func (b *bench) withBoth(ctx context.Context, data []byte, flags []string, use func(hosts pair[*testHost], image string) error) error {
	start := func(i int, use func(*testHost) error) error {
		return b.onHost(ctx, "`--compression "+compressionSwitch[i]+"`", func(r *testHost) error {
			if err := r.newPool(ctx, slices.Concat(flags, []string{"--compression=" + compressionSwitch[i]})...); err != nil {
				return err
			}
			return use(r)
		})
	}
	return start(0, func(off *testHost) error {
		return start(1, func(on *testHost) error {
			image := off.Path("data.raw")
			if err := os.WriteFile(image, data, 0o600); err != nil {
				return err
			}
			return use(pair[*testHost]{off, on}, image)
		})
	})
}

// medians measures both hosts in rounds, in which they take turns at going first.
func medians(measure func(i int) (sample, error)) (pair[sample], error) {
	var all pair[[]sample]
	for round := range rounds {
		err := rig.InTurn(round, len(all), func(i int) error {
			s, err := measure(i)
			all[i] = append(all[i], s)
			return err
		})
		if err != nil {
			return pair[sample]{}, err
		}
	}
	value := func(s sample) float64 { return s.Value }
	return pair[sample]{rig.Percentile(all[0], 50, value), rig.Percentile(all[1], 50, value)}, nil
}

func (b *bench) compressedReads(ctx context.Context) ([]row, error) {
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return nil, err
	}
	data := make([]byte, 0, sampleSize)
	err = eachDistinctBlock(disks[0], func(block []byte) bool {
		data = append(data, block...)
		return len(data) < sampleSize
	})
	if err != nil {
		return nil, err
	}
	var speeds pair[sample]
	err = b.withBoth(ctx, data, []string{"--cache=off"}, func(hosts pair[*testHost], image string) (err error) {
		var volumes pair[*workload.Volume]
		var stored pair[control.Stats]
		for i, r := range hosts {
			if err := r.daemon.Volume(ctx, "import", "v", image, "--format", "raw"); err != nil {
				return err
			}
			if stored[i], err = r.stats(ctx); err != nil {
				return err
			}
			if volumes[i], err = r.connect(r.daemon.Socket("v"), volume{}); err != nil {
				return err
			}
		}
		if stored[1].StoredBytes >= stored[0].StoredBytes {
			return fmt.Errorf("the import was not compressed: stored_bytes is %d, and %d without compression", stored[1].StoredBytes, stored[0].StoredBytes)
		}
		speeds, err = medians(func(i int) (sample, error) { return hosts[i].readAtRandom(ctx, volumes[i], data) })
		return err
	})
	return []row{valueRow("Random 4 KiB reads of compressed data, on the host's disk", speeds[0], speeds[1]).atLeast(0.8)}, err
}

// readAtRandom measures reads a second of a volume that must hold data.
func (r *testHost) readAtRandom(ctx context.Context, disk *workload.Volume, data []byte) (sample, error) {
	const depth = 32
	var offsets [depth]int
	issued, timeUp, buffer := 0, workload.For(2*time.Second), disk.Buffer(0)
	s, err := r.measure(ctx, func() error {
		return disk.Queues[0].Drive(depth, func(slot int) (frontend.Request, bool) {
			if timeUp(issued) {
				return frontend.Request{}, false
			}
			issued++
			offsets[slot] = rand.IntN(len(data)/blockSize) * blockSize
			return frontend.Request{Type: frontend.Read, Offset: int64(offsets[slot]), Data: buffer.Page(slot)}, true
		}, func(slot int, status frontend.Status) error {
			if status == frontend.OK && !bytes.Equal(buffer.Page(slot).Bytes, data[offsets[slot]:][:blockSize]) {
				return fmt.Errorf("wrong data at offset %d", offsets[slot])
			}
			return failure(status)
		})
	})
	return s.with(float64(issued)/s.Seconds, "reads/s"), err
}

func (b *bench) incompressible(ctx context.Context) ([]row, error) {
	data := make([]byte, sampleSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	var times, spaces pair[sample]
	err := b.withBoth(ctx, data, nil, func(hosts pair[*testHost], image string) (err error) {
		times, err = medians(func(i int) (sample, error) {
			r := hosts[i]
			// Each round has a new pool, or it would find only duplicates.
			if err := r.daemon.Destroy(); err != nil {
				return sample{}, err
			}
			if err := r.daemon.Start(ctx); err != nil {
				return sample{}, err
			}
			s, err := r.measure(ctx, func() error { return r.daemon.Volume(ctx, "import", "v", image, "--format", "raw") })
			if err == nil {
				spaces[i], err = r.hostSpace()
			}
			return s.with(s.Seconds, "s"), err
		})
		return err
	})
	return []row{
		valueRow("Space that 256 MiB of incompressible data takes", spaces[0], spaces[1]).atMost(1.01),
		valueRow("Time to import it, on the host's disk", times[0], times[1]),
	}, err
}
