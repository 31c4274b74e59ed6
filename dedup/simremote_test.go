package dedup

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/internal/testkit/assert"
)

// simRemotes keeps versions as models. It outlasts the pool's crashes.
type simRemotes struct {
	*simulation
	versions map[string]*modelVolume
	refs     []string
	pinned   map[string]bool
}

func (r *simRemotes) add(m *modelVolume) (ref string) {
	ref = fmt.Sprint("version ", len(r.refs))
	r.versions[ref], r.refs = m.clone(true), append(r.refs, ref)
	return ref
}

func (r *simRemotes) Pin(_ context.Context, ref string) error {
	r.pinned[ref] = true
	return nil
}

func (r *simRemotes) Unpin(_ context.Context, ref string) error {
	delete(r.pinned, ref)
	r.counts.unpins++
	return nil
}

func (r *simRemotes) Open(_ context.Context, ref string) (Remote, error) {
	return simRemote{r.simulation, r.versions[ref]}, nil
}

type simRemote struct {
	s *simulation
	m *modelVolume
}

func (r simRemote) ReadAt(_ context.Context, p []byte, off int64) error {
	if r.s.random.IntN(8) == 0 {
		return errDown
	}
	clear(p)
	for at := 0; at < len(p); at += catalog.SectorSize {
		if b := r.m.blocks[core.LBN((off+int64(at))/BlockSize)]; b != nil {
			copy(p[at:], sectorBytes(b.current[at/catalog.SectorSize%blockSectors]))
		}
	}
	return nil
}

func (r simRemote) NextData(_ context.Context, off int64) (start, end int64, err error) {
	for _, l := range r.m.touched() {
		if start = int64(l) * BlockSize; start >= off {
			return start, start + BlockSize, nil
		}
	}
	return r.m.size(), 0, nil
}

func (s *simulation) useRemotes() error {
	switch n := s.random.IntN(10); {
	case n < 3:
		return s.push(s.pick())
	case n < 6 && len(s.model) < 5:
		return s.pull()
	case n == 6:
		return assert.Must(s.pool.Volume(s.pick())).DropBase()
	}
	return s.meanwhile(s.pick(), func(string) error { return s.fillAll() })
}

// push requires that the base and the changes give the volume.
func (s *simulation) push(name string) error {
	snapshot, err := s.pool.StageSnapshot(name)
	if err != nil {
		return err
	}
	var changes []Change
	if err := snapshot.ChangesSinceBase(s.t.Context(), false, func(c Change) error { changes = append(changes, c); return nil }); err != nil {
		return err
	}
	m, base := s.model[name].clone(true), &modelVolume{}
	if ref := snapshot.Info().Base; ref != "" {
		base = s.remotes.versions[ref].clone(true)
	}
	for _, l := range slices.Concat(m.touched(), base.touched()) {
		off, pushed := int64(l)*BlockSize, m.block(l).current
		switch i := slices.IndexFunc(changes, func(c Change) bool { return c.Offset <= off && off < c.Offset+c.Length }); {
		case i < 0 && base.blocks[l] != nil:
			pushed = base.blocks[l].current
			s.counts.unchanged++
		case i < 0 || changes[i].Hole:
			pushed = image{}
		}
		if m.clip(l, pushed) != m.clip(l, m.block(l).current) {
			s.t.Fatalf("the changes of %s leave out block %d: %v", name, l, changes)
		}
	}
	s.counts.pushes++
	return assert.Must(s.pool.Volume(name)).SetBase(snapshot, s.remotes.add(s.model[name]))
}

// pull takes a version that this pool has pushed, or another has.
func (s *simulation) pull() error {
	ref := s.remotes.add(s.model[s.pick()])
	if s.random.IntN(2) == 0 {
		ref = s.remotes.refs[max(len(s.remotes.refs)-2-s.random.IntN(3), 0)]
	}
	name, version := fmt.Sprintf("p%d", s.random.Uint32()), s.remotes.versions[ref]
	staged, err := s.pool.StagePull(s.t.Context(), Pull{Ref: ref, Size: version.size(), Name: name})
	if err != nil {
		return err
	}
	target := s.pick()
	if s.model[target].readOnly || s.random.IntN(3) > 0 {
		s.counts.pulls++
		return s.atomically(staged.Publish(), fork{
			made: func() bool { return s.exists(name) },
			then: func() { s.model[name] = version.clone(false) },
		})
	}
	s.counts.replacements++
	next := s.pool.meta().Catalog.State().Next
	replaced, err := assert.Must(s.pool.Volume(target)).Rollback(staged)
	err = s.atomically(err, fork{
		made: func() bool { return s.pool.meta().Catalog.State().Next != next },
		then: func() { s.model[target] = version.clone(false) },
	})
	if err != nil {
		return err
	}
	return errors.Join(replaced.Abandon(), staged.Abandon())
}

func (s *simulation) fillAll() error {
	for _, task := range s.pool.tasks("fill") {
		if err := s.runTask(task); err != nil {
			return err
		}
	}
	return nil
}

// hasOwn reports whether the volume's own map has a place, and not its backing.
func (s *simulation) hasOwn(v *Volume, l core.LBN) (own bool) {
	_ = s.pool.ledger.Do(func(*ledger.Tx) error { // the read before it has shown any error
		e, err := s.pool.meta().Maps.Lookup(v.state().Root, l)
		own = e != maps.Absent
		return err
	})
	return own
}

// verifyKept checks pins and bases, adds what those hold to contents, and counts them.
func (s *simulation) verifyKept(contents map[image]bool) (kept int) {
	s.runJobs()
	m := s.pool.meta()
	assert.True(s.t, "no kept volume is left over", m.Catalog.Orphan() == nil)
	for _, info := range s.pool.Volumes() {
		if info.Lazy.Ref != "" {
			assert.True(s.t, "a version that is needed is pinned", s.remotes.pinned[info.Lazy.Ref])
			s.counts.lazyRecoveries++
		}
	}
	for ref := range s.remotes.pinned {
		assert.True(s.t, "the pool knows of each pin", m.Catalog.WithRef(ref, func(v *catalog.Volume) bool { return v.Pinned }) != nil)
	}
	block := make([]byte, BlockSize)
	for _, state := range m.Catalog.All() {
		if state.Flags&catalog.Kept != 0 {
			kept++
		}
		if !state.Available() {
			continue
		}
		var stored []blocks.Block
		assert.OK(s.t, s.pool.volumes.Get(m, state.ID).EachBlock(core.Span{Hi: maps.End}, func(b blocks.Block, _ uint64) { stored = append(stored, b) }))
		for _, b := range stored {
			assert.OK(s.t, s.pool.store.Read(b, block))
			im, _ := imageOf(block)
			contents[im] = true
		}
	}
	return kept
}
