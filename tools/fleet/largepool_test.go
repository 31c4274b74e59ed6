package main

import (
	"bytes"
	"io"
	"testing"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/assert"
)

func TestImageOfAVolumeIsWhatAFrontEndExpects(t *testing.T) {
	const blocks = 300 // not a whole number of the copy's buffers
	pools := largePools{size: fillVolumes * blocks * blockSize}
	var image bytes.Buffer
	assert.Must(io.Copy(&image, &counterImage{3 * blocks, 4 * blocks}))
	assert.Equal(t, "its size", image.Len(), blocks*blockSize)
	for _, id := range pools.fillVolume(3).blocks {
		assert.True(t, "a block matches", id.Matches(image.Next(blockSize)))
	}
}

func TestMemoryIsInProportionToThePool(t *testing.T) {
	for pool, want := range map[size.Flag]int64{160 << 30: 512 * mib, 20 << 30: 64 * mib, 1 << 30: minMemory} {
		assert.Equal(t, "the memory", (&largePools{size: pool}).memoryBytes(), want)
	}
}
