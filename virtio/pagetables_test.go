package virtio

import (
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"unsafe"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/memfile"
)

// inPageTable reports whether the first page of a view is.
func inPageTable(t *testing.T, view []byte) bool {
	if len(view) == 0 {
		return false
	}
	pagemap := assert.Must(os.Open("/proc/self/pagemap"))
	defer pagemap.Close()
	var entry [8]byte
	_, err := pagemap.ReadAt(entry[:], int64(uintptr(unsafe.Pointer(&view[0])))/int64(os.Getpagesize())*8)
	assert.OK(t, err)
	return binary.NativeEndian.Uint64(entry[:])>>63 == 1
}

func TestDroppedPageTablesLoseNoContent(t *testing.T) {
	page := os.Getpagesize()
	m := newMemory(t, Region{0, uint64(2 * page), memfile.New(t, int64(2*page)), 0})
	views, read, peeked := m.regions[0].mapping, make([]byte, 4), make([]byte, 4)
	assert.OK(t, errors.Join(m.Write([]byte("kept"), 0), m.Peek(peeked, 0)))
	assert.True(t, "a page that was used is mapped", inPageTable(t, views.pages))

	m.DropPageTables()
	assert.True(t, "it is so in neither view", !inPageTable(t, views.pages) && !inPageTable(t, views.guardedPages))
	clear(peeked)
	assert.OK(t, errors.Join(m.Peek(peeked, 0), m.Read(read, 0)))
	assert.Equal(t, "the content", string(read)+string(peeked), "keptkept")
	assert.Fails(t, m.Peek(peeked, GPA(page)), ErrAbsent)
}
