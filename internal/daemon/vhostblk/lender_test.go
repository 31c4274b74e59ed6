package vhostblk

import (
	"testing"

	"vhost-dedup/cache"
	"vhost-dedup/dedup"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
	"vhost-dedup/virtio"
)

func TestRetiredLenderLeavesItsGuestRunning(t *testing.T) {
	pages := cache.New(cache.Auto, func(b []byte) dedup.Fingerprint { return dedup.Fingerprint{b[0]} })
	memory := assert.Must(virtio.NewMemory([]virtio.Region{{Size: dedup.BlockSize, File: memfile.New(t, dedup.BlockSize)}}))
	s := &Session{lender: NewLender(pages, dedup.VolumeInfo{Name: "disk"})}
	s.SetMemory(memory)
	assert.OK(t, memory.Write([]byte{7}, 0))
	s.lender.client.Served(0, dedup.Fingerprint{7})
	assert.Equal(t, "pages tracked", pages.Stats().TrackedPages, 1)

	s.lender.Retire()
	s.SetMemory(memory)
	s.lender.client.Served(0, dedup.Fingerprint{7})
	assert.Equal(t, "what is left for the stop", pages.Stats(), cache.Stats{})
	content := make([]byte, 1)
	assert.OK(t, memory.Read(content, 0))
	assert.Equal(t, "the guest's byte", content[0], 7)

	s.SetMemory(nil)
	memory.Release()
	assert.True(t, "no reference is left", !memory.Acquire())
}
