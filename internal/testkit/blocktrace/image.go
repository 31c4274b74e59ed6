package blocktrace

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// An Image is the raw disk that a guest started from, mapped for reading.
type Image struct {
	Path  string
	bytes []byte
	data  []blockRange // all but the holes
}

type blockRange struct{ first, end int64 }

// OpenImage maps the raw disk at path.
func OpenImage(path string) (*Image, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size()%blockSize != 0 {
		return nil, fmt.Errorf("blocktrace: %s ends within a block", path)
	}
	im := &Image{Path: path}
	if im.data, err = dataRanges(file); err != nil {
		return nil, err
	}
	if im.bytes, err = unix.Mmap(int(file.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED); err != nil {
		return nil, fmt.Errorf("blocktrace: map %s: %w", path, err)
	}
	return im, nil
}

func dataRanges(file *os.File) (ranges []blockRange, err error) {
	for end := int64(0); ; {
		start, err := file.Seek(end, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) {
			return ranges, nil
		}
		if err != nil {
			return nil, err
		}
		if end, err = file.Seek(start, unix.SEEK_HOLE); err != nil {
			return nil, err
		}
		ranges = append(ranges, blockRange{start / blockSize, (end + blockSize - 1) / blockSize})
	}
}

// Close unmaps the image.
func (im *Image) Close() { _ = unix.Munmap(im.bytes) }

func (im *Image) block(n int64) []byte { return im.bytes[n*blockSize:][:blockSize] }

// dataBlocks yields the number and content of each block that is not in a hole.
func (im *Image) dataBlocks(yield func(int64, []byte) bool) {
	for _, r := range im.data {
		for n := r.first; n < r.end; n++ {
			if !yield(n, im.block(n)) {
				return
			}
		}
	}
}
