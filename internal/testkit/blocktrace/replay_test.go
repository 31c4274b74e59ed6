package blocktrace

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

// blocks returns a block full of each letter, and one of zeros for a dot.
func blocks(letters string) (content []byte) {
	for _, letter := range []byte(strings.ReplaceAll(letters, ".", "\x00")) {
		content = append(content, bytes.Repeat([]byte{letter}, blockSize)...)
	}
	return content
}

func image(t *testing.T, letters string) *Image {
	path := filepath.Join(t.TempDir(), "image")
	assert.OK(t, os.WriteFile(path, blocks(letters), 0o600))
	im := assert.Must(OpenImage(path))
	t.Cleanup(im.Close)
	return im
}

func read(block, n, doneBefore int) Request {
	return Request{Type: frontend.Read, Offset: int64(block) * blockSize, Length: n * blockSize, DoneBefore: doneBefore}
}

func write(block int, letters string, doneBefore int) Request {
	r := read(block, len(letters), doneBefore)
	r.Type, r.Data = frontend.Write, blocks(letters)
	return r
}

// fakeDisk completes a request only when asked, the oldest first. Its history
// has +tag for each request that was sent and -tag for each that completed.
type fakeDisk struct {
	content  []byte
	requests map[int]frontend.Request
	unsent   []int
	sent     []int
	history  []string
}

func diskOf(t *testing.T, vm VM) *fakeDisk {
	d := &fakeDisk{content: slices.Clone(vm.Image.bytes), requests: map[int]frontend.Request{}}
	assert.OK(t, vm.Personalize(d))
	return d
}

func (d *fakeDisk) WriteAt(p []byte, off int64) (int, error) { return copy(d.content[off:], p), nil }

func (d *fakeDisk) Submit(tag int, r frontend.Request) error {
	d.requests[tag], d.unsent = r, append(d.unsent, tag)
	return nil
}

func (d *fakeDisk) Kick() error {
	for _, tag := range d.unsent {
		d.history = append(d.history, fmt.Sprint("+", tag))
	}
	d.sent, d.unsent = append(d.sent, d.unsent...), nil
	return nil
}

func (d *fakeDisk) Next() (int, frontend.Status, error) {
	tag := d.sent[0]
	d.sent, d.history = d.sent[1:], append(d.history, fmt.Sprint("-", tag))
	if r := d.requests[tag]; r.Type == frontend.Read {
		copy(r.Data.Bytes, d.content[r.Offset:])
	} else {
		copy(d.content[r.Offset:], r.Data.Bytes)
	}
	return tag, frontend.OK, nil
}

func pages(n int) frontend.Buffer { return frontend.Buffer{Bytes: make([]byte, n*blockSize)} }

func TestReplayKeepsOrderAndConcurrency(t *testing.T) {
	trace := Trace{read(0, 1, 2), read(1, 1, 3), write(2, "x", 3), {Type: frontend.Flush, DoneBefore: 4}}
	vm := NewFleet(Guest{image(t, "abc"), trace}).VM(0)
	for size, want := range map[int]string{
		8: "+0 +1 -0 +2 -1 -2 +3 -3",
		1: "+0 -0 +1 -1 +2 -2 +3 -3", // a page is not reused while it is in flight
	} {
		disk := diskOf(t, vm)
		assert.OK(t, vm.Replay(t.Context(), disk, pages(size), 0))
		assert.Equal(t, "the history", strings.Join(disk.history, " "), want)
	}
}

func TestFullPageCacheLosesItsOldestPages(t *testing.T) {
	vm := NewFleet(Guest{image(t, "abcd"), Trace{read(0, 1, 1), read(1, 2, 2), read(3, 1, 3)}}).VM(0)
	cache := pages(3)
	assert.OK(t, vm.Replay(t.Context(), diskOf(t, vm), cache, 0))
	assert.True(t, "the cache holds d, b and c", bytes.Equal(cache.Bytes, blocks("dbc")))
	assert.True(t, "a request larger than the cache is refused", vm.Replay(t.Context(), diskOf(t, vm), pages(1), 0) != nil)
}

func TestVMsShareOnlyWhatTheRecordedGuestsShare(t *testing.T) {
	first := Guest{image(t, "ab.cccc"), Trace{write(3, "sx.", 1), write(6, "x", 2), read(0, 7, 3)}}
	sharing := func(other *Image) string {
		fleet := NewFleet(first, Guest{other, Trace{write(0, "s", 1)}})
		one, two := diskOf(t, fleet.VM(0)), diskOf(t, fleet.VM(2))
		assert.OK(t, fleet.VM(0).Replay(t.Context(), one, pages(8), 0))
		assert.OK(t, fleet.VM(2).Replay(t.Context(), two, pages(8), 0))
		assert.True(t, "a VM's own duplicates stay equal", bytes.Equal(one.content[4*blockSize:][:blockSize], one.content[6*blockSize:]))
		assert.Equal(t, "the working set", fleet.WorkingSet(), 3*blockSize)
		var marks string
		for off := 0; off < len(one.content); off += blockSize {
			marks += map[bool]string{true: "=", false: "x"}[bytes.Equal(one.content[off:][:blockSize], two.content[off:][:blockSize])]
		}
		return marks
	}
	assert.Equal(t, "the blocks of clones", sharing(first.Image), "====x=x")
	assert.Equal(t, "the blocks of separate installs", sharing(image(t, "cda")), "=x==x=x")
}

// losingDisk loses the write with one tag.
type losingDisk struct {
	*fakeDisk
	lost int
}

func (d losingDisk) Submit(tag int, r frontend.Request) error {
	if tag == d.lost {
		r = frontend.Request{Type: frontend.Flush}
	}
	return d.fakeDisk.Submit(tag, r)
}

func TestReplayNoticesWrongContent(t *testing.T) {
	sector := Request{Type: frontend.Read, Offset: 2*blockSize - 512, Length: 1024, DoneBefore: 4}
	fleet := NewFleet(Guest{image(t, "abc"), Trace{write(0, "x", 1), write(0, "x", 2), read(0, 2, 3), sector}}, Guest{Image: image(t, "c")})
	vm, damaged := fleet.VM(0), diskOf(t, fleet.VM(0))
	assert.OK(t, vm.Replay(t.Context(), diskOf(t, vm), pages(4), 0))
	damaged.content[2*blockSize+511]++
	for want, disk := range map[string]Queue{
		"request 2: block 0": losingDisk{diskOf(t, vm), 1},
		"request 2: block 1": diskOf(t, fleet.VM(2)),
		"request 3: block 2": damaged,
	} {
		err := vm.Replay(t.Context(), disk, pages(4), 0)
		assert.True(t, fmt.Sprintf("the error %q names %s", err, want), err != nil && strings.Contains(err.Error(), want))
	}
}
