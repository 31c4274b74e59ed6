package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/store/index"
)

// Source is a volume's content, which must not change during the push.
type Source interface {
	// Changes calls yield with ascending extents that cover all that differs from
	// the parent cut or grown to the new size or, without a parent, all the data.
	// It returns yield's error.
	Changes(ctx context.Context, yield func(Extent) error) error
	// Read fills data with some extents, end to end, and fingerprints with one for each block.
	// It is called from several goroutines, and while Changes runs.
	Read(ctx context.Context, extents []Extent, data []byte, fingerprints []Fingerprint) error
}

// PushSpec describes a new version.
type PushSpec struct {
	Name string
	Volume
	// Parent is the complete Ref of the version, of any name, that the source's
	// changes apply to. The zero value is none.
	Parent Ref
	// SkipDedup sends the changed blocks without looking for them in the store, and
	// trusts that the parent's packs are there. Both take a listing of all packs.
	SkipDedup bool
	// Follow, if not nil, is shown the name's latest version, and each that another
	// push adds before this one ends. It may change the new version's settings, and its
	// error ends the push. Only such a push can be Late.
	Follow func(before Version, settings map[string]string) error
}

// Push stores a version. If it fails or is killed there is a whole version or
// none, and the next push reuses the packs that were sent. Three pushes run at
// once, and more wait.
func (s *Store) Push(ctx context.Context, spec PushSpec, source Source) (Version, error) {
	if err := errors.Join(checkName(spec.Name), spec.check()); err != nil {
		return Version{}, err
	}
	if spec.Parent != (Ref{}) && (spec.Parent.Number == 0 || !spec.Parent.ID.valid()) {
		return Version{}, fmt.Errorf("%w: a parent needs its number and its ID", ErrInvalid)
	}
	if s.pushes.Acquire(ctx, 1) != nil {
		return Version{}, context.Cause(ctx)
	}
	defer s.pushes.Release(1)
	v, err := s.push(ctx, spec, source)
	if err != nil {
		return Version{}, fmt.Errorf("push %s: %w", spec.Name, err)
	}
	return v, nil
}

// A push is the state of one call of Push.
type push struct {
	*Store
	spec   PushSpec
	parent Version
	began  epoch
	bad    damagedSet
	root   slotRecord

	listed packList    // nil until it is needed
	needs  packSet     // of the new version; nil if the parent's are not known
	packs  usablePacks // nil until it is worth indexing the packs
	blocks int         // of data so far
	writer *packWriter
	tree   *treeWriter
}

// Until a push with a parent has this many blocks, they cost less than indexing the packs.
const fewBlocks = 64

func (s *Store) push(ctx context.Context, spec PushSpec, source Source) (Version, error) {
	l, err := s.takeLease(ctx, spec.Name)
	if err != nil {
		return Version{}, err
	}
	defer l.end(ctx)
	p := &push{Store: s, spec: spec, root: slotRecord{
		State: live, ID: l.id, Size: spec.Size, SectorSize: spec.SectorSize, Settings: maps.Clone(spec.Settings), Created: time.Now().UTC(), Host: hostname(),
	}}
	if err = p.readState(ctx, l); err == nil {
		err = p.verifyParent(ctx)
	}
	if err == nil {
		p.root.Tree, err = p.send(ctx, source)
	}
	if errors.Is(err, errParentPage) || errors.Is(err, errParentPack) {
		// Once a push is fenced, its parent may rightly be pruned.
		if fence := l.findSlot(ctx, l.next-1); fence != nil {
			return Version{}, fence
		}
		_ = s.markDamaged(ctx, string(p.parent.Ref.ID)) // so that nothing builds on it, or keeps it in place of a sound one
	}
	if err != nil {
		return Version{}, err
	}
	if !spec.SkipDedup {
		s.index.Flush()
	}
	p.root.Added = p.writer.sent.Load()
	number, err := l.commit(ctx, &p.root, p.follow)
	if err == nil {
		err = l.confirm(ctx, number)
	}
	v := p.root.version(spec.Name, number)
	if err == nil {
		s.receipts.note(v.Ref)
	}
	if err == nil && p.needs != nil {
		for id := range p.writer.ours {
			p.needs[id] = true
		}
		s.savePackSet(v.Ref, p.needs)
	}
	return v, err
}

func (p *push) list(ctx context.Context) (err error) {
	if p.listed == nil {
		p.listed, err = listPacks(ctx, p.objects, format.Packs)
	}
	return err
}

// readState takes one round trip. It must follow the lease: a prune that it
// does not see will then see the lease.
func (p *push) readState(ctx context.Context, l *lease) error {
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() (err error) {
		p.began, err = p.latestEpoch(ctx)
		return err
	})
	group.Go(func() (err error) {
		p.bad, err = p.readDamagedSet(ctx)
		return err
	})
	group.Go(func() error {
		var known uint32
		if p.spec.Parent.Name == p.spec.Name {
			known = p.spec.Parent.Number
		}
		if err := l.findSlot(ctx, known); err != nil {
			return err
		}
		return p.followLatest(ctx)
	})
	if p.spec.Parent == (Ref{}) {
		return group.Wait()
	}
	group.Go(func() error { return p.findParent(ctx) })
	err := group.Wait()
	if err == nil && p.bad[string(p.parent.Ref.ID)] {
		return ErrParentGone
	}
	return err
}

// send stores the blocks and pages, and returns the top page.
func (p *push) send(ctx context.Context, source Source) (top format.Location, err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p.writer = p.newPackWriter(p.began.number, fail)
	p.tree = &treeWriter{packReader: p.packReader, writer: p.writer, top: p.parent.tree}
	err = p.readBatches(ctx, source, p.spec.Blocks(), func(b *batch) error { return p.addBatch(ctx, b) })
	if err == nil {
		err = p.tree.punch(ctx, p.spec.Blocks(), p.parent.Blocks())
	}
	if err == nil {
		top, err = p.tree.finish(ctx)
	}
	if err != nil {
		fail(err)
	}
	p.writer.finish(ctx)
	return top, context.Cause(ctx)
}

var zeros [BlockSize]byte

func isZero(block []byte) bool { return bytes.Equal(block, zeros[:]) }

func (p *push) addBatch(ctx context.Context, b *batch) error {
	p.blocks += b.blocks
	if p.packs == nil && !p.spec.SkipDedup && p.blocks > 0 && (p.blocks > fewBlocks || p.parent.tree.IsHole()) {
		plan, err := p.readPlan(ctx, p.began)
		if errors.Is(err, ErrDamaged) {
			plan = format.PrunePlan{Provisional: p.began.number} // no older pack is known to stay
		} else if err != nil {
			return err
		}
		if err := p.list(ctx); err != nil {
			return err
		}
		if p.packs, err = p.indexUsablePacks(ctx, p.listed, plan, p.bad); err != nil {
			return err
		}
	}
	i := 0
	for _, e := range b.extents {
		if e.Hole {
			if err := p.tree.punch(ctx, e.First, e.First+e.Count); err != nil {
				return err
			}
			continue
		}
		for block := e.First; block < e.First+e.Count; block, i = block+1, i+1 {
			at, err := p.place(ctx, index.Entry{Hash: b.hashes[i], Fingerprint: b.fingerprints[i]}, b.data[i*BlockSize:][:BlockSize])
			if err == nil {
				err = p.tree.setEntry(ctx, 0, block, at)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// place returns where the store has a block, which it adds if need be.
func (p *push) place(ctx context.Context, entry index.Entry, block []byte) (format.Location, error) {
	if entry.Hash == (format.Hash{}) {
		return format.Location{}, nil
	}
	known := p.index.Get(entry.Hash)
	stored, err := p.isAt(ctx, entry.Hash, known.At)
	if entry.At = known.At; err == nil && !stored {
		entry.At, err = p.writer.addBlock(ctx, entry.Hash, block)
	}
	if err == nil && entry != known {
		p.index.Put(entry)
	}
	if err == nil && p.needs != nil {
		p.needs[entry.At.Pack] = true
	}
	return entry.At, err
}

// isAt reports whether a block is at a location that this push may use.
func (p *push) isAt(ctx context.Context, hash format.Hash, at format.Location) (bool, error) {
	unsent, ours := p.writer.unsentHash(at)
	if unsent != (format.Hash{}) {
		return unsent == hash, nil
	}
	pack, allowed := p.packs[at.Pack]
	if !allowed {
		if !ours {
			return false, nil
		}
		pack.name.ID = at.Pack
	}
	stored, err := p.holds(ctx, pack, at, hash)
	if errors.Is(err, ErrDamaged) {
		delete(p.packs, at.Pack)
	}
	return stored, unlessDamage(err)
}
