package experiment

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

const (
	// BlockSize is the unit of deduplication and of the guest's reads.
	BlockSize = 4096
	// Jobs is the number of fio jobs. Each reads a file of its own.
	Jobs = 3
)

// Dataset is an ext4 image that holds the files data0, data1 and so on.
type Dataset struct {
	Image     string
	imageSize int64
	blocks    int64 // in the files
	unique    int64 // counted from their bytes, not taken from the generator
	checksum  uint32
}

// Contents returns which content each of n blocks has, when percent of them are
// duplicates. As in fio, which the thesis used, each duplicate repeats the block
// before it; the blocks are then shuffled, so that twins do not lie side by side.
func Contents(n, percent int) []uint64 {
	random := rand.New(rand.NewPCG(uint64(n), uint64(percent)))
	duplicates := min(n*percent/100, n-1)
	ids := make([]uint64, n)
	for i, rank := range random.Perm(n - 1) {
		ids[i+1] = ids[i]
		if rank >= duplicates {
			ids[i+1]++
		}
	}
	random.Shuffle(n, func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	return ids
}

// NewDataset makes about size bytes of data, of which percent are duplicates.
func NewDataset(ctx context.Context, bed *testbed.Bed, size int64, percent int) (*Dataset, error) {
	perFile := int(size / Jobs / BlockSize)
	ids := Contents(Jobs*perFile, percent)
	tree := bed.Path("files")
	if err := os.Mkdir(tree, 0o755); err != nil {
		return nil, err
	}
	defer os.RemoveAll(tree)

	seen, checksum := map[[sha256.Size]byte]bool{}, crc32.NewIEEE()
	for job := range Jobs {
		err := writeBlocks(filepath.Join(tree, fmt.Sprint("data", job)), ids[job*perFile:][:perFile], func(block []byte) {
			seen[sha256.Sum256(block)] = true
			checksum.Write(block)
		})
		if err != nil {
			return nil, err
		}
	}
	d := &Dataset{
		Image:     bed.Path("ext4.img"),
		imageSize: (size>>20*11/10 + 32) << 20, // room for the filesystem's own blocks
		blocks:    int64(len(ids)),
		unique:    int64(len(seen)),
		checksum:  checksum.Sum32(),
	}
	mke2fs, err := exec.LookPath("mke2fs")
	if err != nil {
		mke2fs = "/sbin/mke2fs" // on the PATH of root alone
	}
	return d, rig.Command(ctx, mke2fs, "-q", "-t", "ext4", "-b", "4096", "-d", tree, d.Image, strconv.FormatInt(d.imageSize/BlockSize, 10))
}

func writeBlocks(path string, ids []uint64, observe func(block []byte)) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	block := make([]byte, BlockSize)
	for _, id := range ids {
		var seed [32]byte
		binary.LittleEndian.PutUint64(seed[:], id)
		if _, err := io.ReadFull(rand.NewChaCha8(seed), block); err != nil {
			return err
		}
		observe(block)
		if _, err := f.Write(block); err != nil {
			return err
		}
	}
	return f.Close()
}
