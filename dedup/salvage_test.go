package dedup

import (
	"bytes"
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/internal/testkit/assert"
)

// wreckedRemote has lost some ranges, and says which.
type wreckedRemote struct {
	*fakeRemote
	lost []Range
	// outages is how many more reads at the offset flaky fail. It requires mu.
	outages int
	flaky   int64
}

func newWreckedRemote(blocks int, size int64, lost ...Range) *wreckedRemote {
	return &wreckedRemote{fakeRemote: newFakeRemote(distinct(0, blocks), size), lost: lost}
}

func (w *wreckedRemote) Open(context.Context, string) (Remote, error) { return w, nil }

func (w *wreckedRemote) ReadAt(ctx context.Context, p []byte, off int64) (err error) {
	w.set(func() {
		if off == w.flaky && w.outages > 0 {
			w.outages, err = w.outages-1, errDown
		}
	})
	if err = errors.Join(err, w.fakeRemote.ReadAt(ctx, p, off)); err != nil {
		return err
	}
	for _, r := range w.lost {
		if lo, hi := max(r.Offset-off, 0), min(r.Offset+r.Length-off, int64(len(p))); lo < hi {
			copy(p[lo:hi], bytes.Repeat([]byte{0xbd}, int(hi-lo)))
			err = &RemoteDamageError{Lost: w.lost, Err: errors.New("a frame is damaged")}
		}
	}
	return err
}

func blockRange(first, n int64) Range { return Range{Offset: first * BlockSize, Length: n * BlockSize} }

// collect joins adjacent ranges.
func collect(list *[]Range) func(Range) {
	return func(r Range) {
		if n := len(*list) - 1; n >= 0 && (*list)[n].Offset+(*list)[n].Length == r.Offset {
			(*list)[n].Length += r.Length
		} else {
			*list = append(*list, r)
		}
	}
}

func (r *rig) salvage(ref string, size int64) (v *Volume, lost []Range) {
	r.t.Helper()
	v, err := r.StageSalvage(r.t.Context(), Pull{Ref: ref, Size: size, Name: "salvaged"}, nil, collect(&lost))
	assert.OK(r.t, err)
	assert.OK(r.t, v.Publish())
	return v, lost
}

func TestFillGoesPastDamageAndSaysHowFar(t *testing.T) {
	remote := newWreckedRemote(1100, 1<<30, blockRange(300, 16), blockRange(400, 1))
	r := newRig(t, Options{Remotes: remote})
	v := remote.pull(t, r.Pool, "a")
	assert.Equal(t, "unfetched at first", assert.Must(v.Unfetched(t.Context())), remote.size)
	assert.Fails(t, r.fillOldest(), ErrDamaged)
	assert.Equal(t, "done", v.Info().Lazy.Done, remote.size-17*BlockSize)
	r.close()
	r.open()
	v = r.volume("a")
	assert.Equal(t, "unfetched after a restart", assert.Must(v.Unfetched(t.Context())), 17*BlockSize)
	assert.Fails(t, readError(v, 315), ErrDamaged)
	remote.set(func() { remote.down = true })
	expect(t, v, 0, distinct(0, 300))
	expect(t, v, 316, distinct(316, 84))
}

func TestSalvagedVolumeFailsWhereItLacksData(t *testing.T) {
	want := []Range{blockRange(300, 16), blockRange(500, 600)}
	remote := newWreckedRemote(1200, 1<<30, want...)
	r := newRig(t, Options{Remotes: remote}, inBackground)
	remote.pull(t, r.Pool, "early")
	assert.Eventually(t, "the fill stops", func() bool { return r.volume("early").Info().Lazy.Trouble != "" })
	remote.pull(t, r.Pool, "lazy") // which shares the nodes that have markers
	v, lost := r.salvage("remote", remote.size)
	assert.True(t, "the ranges are named", slices.Equal(lost, want))
	assert.True(t, "it has no base, and needs no remote", v.Info().Base == "" && v.Info().Lazy == LazyInfo{})
	r.kill()
	named := []DamagedRange{{Volume: "salvaged", Offset: 300 * BlockSize, Length: 16 * BlockSize}, {Volume: "salvaged", Offset: 500 * BlockSize, Length: 600 * BlockSize}}
	report := r.check(CheckOptions{})
	assert.True(t, "check names them alone", slices.Equal(report.Damaged, named) && len(report.Problems) == 0)

	remote.lost = nil
	r.open()
	v = r.volume("salvaged")
	assert.OK(t, r.volume("lazy").Fill(t.Context(), nil))
	expect(t, r.volume("lazy"), 0, remote.content)
	assert.True(t, "so does scrub", slices.Equal(assert.Must(r.Scrub(t.Context(), ScrubOptions{})).Damaged, named))
	assert.Fails(t, readError(v, 300), ErrDamaged)
	assert.Fails(t, readError(v, 1099), ErrDamaged)
	write(t, v, 300, distinct(300, 16))
	discard(t, v, 500, 600)
	clear(remote.content[500*BlockSize : 1100*BlockSize])
	expect(t, v, 0, remote.content)
	expectChanges(t, push(t, v, "next"), 0, 500, 1100, 100)
	r.close()
	assert.True(t, "the pool is clean", r.check(CheckOptions{}).Clean())
}

func TestSalvageGivesUpNothingForAnOutage(t *testing.T) {
	remote := newWreckedRemote(1024, 1024*BlockSize, blockRange(0, 16))
	remote.flaky, remote.outages = 512*BlockSize, 2
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v, lost := r.salvage("remote", remote.size)
	assert.True(t, "only the damage is lost", slices.Equal(lost, remote.lost))
	expect(t, v, 16, distinct(16, 1008))
	r.close()
}

func TestSalvageGivesUpNothingForAFullPool(t *testing.T) {
	remote := newWreckedRemote(600, 600*BlockSize, blockRange(0, 250))
	r := newRig(t, Options{Remotes: remote, MaxData: 100 * BlockSize}, inBackground)
	_, err := r.StageSalvage(t.Context(), Pull{Ref: "remote", Size: remote.size}, nil, func(Range) {})
	assert.Fails(t, err, ErrNoSpace)
	r.close()
}

func TestSalvageOfASoundVersionIsAPull(t *testing.T) {
	remote := newWreckedRemote(10, 1<<30)
	r := newRig(t, Options{Remotes: remote}, inBackground)
	v, lost := r.salvage("remote", remote.size)
	assert.True(t, "it has all, and its base", lost == nil && v.Info().Base == "remote" && v.Info().Lazy == LazyInfo{})
	expect(t, v, 0, remote.content)
	r.close()
}

// salvageAll returns the ranges that are lost, and how many bytes it has read.
func salvageAll(t *testing.T, v *Volume, content map[int64][]byte) (lost []Range, read int64) {
	t.Helper()
	for off := int64(0); ; {
		start, end, err := v.NextSalvageData(off)
		if errors.Is(err, io.EOF) {
			return lost, read
		}
		assert.OK(t, err)
		data := bytes.Repeat([]byte{1}, int(end-start))
		assert.OK(t, v.SalvageBlocks(t.Context(), data, start, collect(&lost)))
		for off = start; off < end; off += BlockSize {
			content[off/BlockSize] = data[off-start:][:BlockSize]
		}
		read += end - start
	}
}

func TestSalvageReadsPastDamagedBlocksAndMaps(t *testing.T) {
	const far = 400 * maps.Ways
	r := newRig(t, Options{})
	v := r.create("a")
	write(t, v, 0, distinct(0, 10))
	write(t, v, far+maps.Ways-5, distinct(100, 10))
	leaf, block := r.node(v, 0, 0, 400), r.blockOf(v, 3)
	assert.OK(t, r.ledger.Checkpoint())
	r.losePage(pager.Maps, leaf)
	r.close()
	r.disk.Rot("data", block.Offset()+9)
	r.open()
	got := map[int64][]byte{}
	lost, read := salvageAll(t, r.volume("a"), got)
	assert.True(t, "the block and the leaf are lost", slices.Equal(lost, []Range{blockRange(3, 1), blockRange(far, maps.Ways)}))
	assert.True(t, "the long hole is not read", read < 8*maps.Ways*BlockSize)
	for l, want := range map[int64][]byte{2: distinct(2, 1), 3: make([]byte, BlockSize), 4: distinct(4, 1), far + maps.Ways: distinct(105, 1)} {
		assert.True(t, "content", bytes.Equal(got[l], want))
	}
}
