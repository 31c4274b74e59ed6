package store

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"vhost-dedup/internal/store/format"
)

// CheckOptions are for Check.
type CheckOptions struct {
	// Data also reads every block, and compares it with its hash. Without it,
	// records, manifests, tables and the sizes of packs are checked, and the
	// blocks of the packs that an earlier check has found damaged.
	Data bool
	// Progress, if not nil, is called after each pack, one call at a time.
	Progress func(packsDone, packs int)
}

// Problem is a damaged object, and what cannot be read whole because of it.
type Problem struct {
	Object   string
	Cause    string
	Versions []Ref
	Pins     []ID
}

// CheckReport says what a check found. The store is sound if there are no Problems.
type CheckReport struct {
	Versions, Pins, Packs int
	StoredBytes           int64
	Problems              []Problem
	// MarkErr is why the store would not take the check's damage marks, if it would not.
	MarkErr error
}

// A check is the state of one call of Check.
type check struct {
	*Store
	options     CheckOptions
	uncached    *packReader // which believes no earlier reading
	needed, bad *marks
	marked      damagedSet // before it began

	mu       sync.Mutex
	report   CheckReport
	badPacks map[format.PackID]*damageError
}

// Check verifies the store, while others use it. It marks there which packs and
// versions are damaged, so that no later push builds on them, and with Data it
// withdraws the marks that no longer hold. Damage is reported, not returned.
func (s *Store) Check(ctx context.Context, options CheckOptions) (CheckReport, error) {
	c := &check{Store: s, options: options, uncached: s.newPackReader("", s.memory/8), badPacks: map[format.PackID]*damageError{}}
	var err error
	if c.needed, err = s.newMarks(); err != nil {
		return CheckReport{}, err
	}
	defer c.needed.close()
	if c.bad, err = s.newMarks(); err != nil {
		return CheckReport{}, err
	}
	defer c.bad.close()
	err = c.run(ctx)
	slices.SortFunc(c.report.Problems, func(a, b Problem) int { return strings.Compare(a.Object, b.Object) })
	return c.report, err
}

func (c *check) run(ctx context.Context) (err error) {
	if c.marked, err = c.readDamagedSet(ctx); err != nil {
		return err
	}
	if err := c.checkConfigs(ctx); err != nil {
		return err
	}
	roots, err := c.checkRecords(ctx)
	if err != nil {
		return err
	}
	if err := c.checkOwnerships(ctx); err != nil {
		return err
	}
	walk := marker{c.needed, c.uncached, func(at format.Location, err error) error { return c.recordDamage(err, format.Run{Count: 1, At: at}) }}
	for _, root := range roots {
		if err := walk.mark(ctx, root.Version.tree, format.TopLevel); err != nil {
			return err
		}
	}
	if err := c.checkPacks(ctx); err != nil {
		return err
	}
	found, err := c.reportAffected(ctx, roots)
	for id := range found {
		if err == nil && !c.marked[id] {
			err = c.markDamaged(ctx, id)
		}
	}
	for id := range c.marked {
		if err == nil && c.options.Data && !found[id] {
			err = c.objects.Delete(ctx, damagedPrefix+id)
		}
	}
	if errors.Is(err, ErrWriteRefused) { // the findings are whole without the marks
		c.report.MarkErr, err = err, nil
	}
	return err
}

// addProblem reports a damaged record, and returns any other error.
func (c *check) addProblem(err error, affected ...Ref) error {
	d, ok := errors.AsType[*damageError](err)
	if !ok {
		return err
	}
	problem := Problem{Object: d.object, Cause: d.cause.Error(), Versions: affected}
	if id, isPin := strings.CutPrefix(d.object, pinsPrefix); isPin {
		problem.Pins = []ID{ID(id)}
	}
	c.report.Problems = append(c.report.Problems, problem)
	return nil
}

// checkRecords returns the pins, and the versions as pins without an ID.
func (c *check) checkRecords(ctx context.Context) (roots []Pin, err error) {
	err = c.eachHistory(ctx, func(some []history) error {
		for slots := range slices.Chunk(slotsIn(some, anySlot), 1024) {
			read, err := c.readSlots(ctx, slots, anySlot)
			if err != nil {
				return err
			}
			for _, r := range read {
				if _ = c.addProblem(r.damage, r.ref()); r.record.State == live {
					roots = append(roots, Pin{Version: r.version()})
				}
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	pins, damage, err := c.readPins(ctx)
	if err != nil {
		return nil, err
	}
	for _, err := range damage {
		_ = c.addProblem(err)
	}
	c.report.Versions, c.report.Pins = len(roots), len(pins)
	latest, err := c.latestEpoch(ctx)
	if err == nil {
		_, err = c.readPlan(ctx, latest)
	}
	return append(roots, pins...), c.addProblem(err)
}

// recordDamage records that damage has made a run unreadable, and returns any other error.
func (c *check) recordDamage(err error, run format.Run) error {
	d, ok := errors.AsType[*damageError](err)
	if !ok {
		return err
	}
	c.mu.Lock()
	if known := c.badPacks[run.At.Pack]; known == nil || errors.Is(known, errThinned) {
		c.badPacks[run.At.Pack] = d
	}
	c.mu.Unlock()
	return c.bad.add(run)
}

// checkPacks takes in the unneeded packs too, since a push could build on them.
func (c *check) checkPacks(ctx context.Context) error {
	sizes, err := listPacks(ctx, c.objects, format.Packs)
	if err != nil {
		return err
	}
	for _, size := range sizes {
		c.report.StoredBytes += size
	}
	packs := sizes.newest()
	c.report.Packs = len(packs)
	for id := range c.needed.places {
		if _, listed := packs[id]; !listed {
			packs[id] = format.PackName{ID: id}
		}
	}
	done := 0
	return each(ctx, 4, slices.Collect(maps.Keys(packs)), func(ctx context.Context, _ int, id format.PackID) error {
		err := c.checkPack(ctx, packs[id], sizes)
		c.mu.Lock()
		if done++; c.options.Progress != nil {
			c.options.Progress(done, len(packs))
		}
		c.mu.Unlock()
		return c.recordDamage(err, format.Run{Count: format.MaxOrdinals, At: format.Location{Pack: id}})
	})
}

// checkPack returns the damage that makes the whole pack unreadable.
func (c *check) checkPack(ctx context.Context, name format.PackName, sizes packList) error {
	t, hashes, err := c.uncached.fetchTable(ctx, name)
	if err == nil {
		err = c.checkFrames(ctx, t, hashes, sizes)
	}
	if errors.Is(err, errMissing) {
		if t, err = c.uncached.currentTable(ctx, name, err); err == nil {
			return c.checkPack(ctx, t.Name, sizes)
		}
	}
	return err
}

func (c *check) checkFrames(ctx context.Context, t *format.Table, hashes []format.Hash, sizes packList) error {
	blame := func(cause error, first format.Ordinal, count int) error {
		return c.recordDamage(damaged(t.Name.String(), cause), format.Run{Count: uint16(count), At: format.Location{Pack: t.Name.ID, Ordinal: first}})
	}
	needed, err := c.needed.of(t.Name.ID)
	for o := format.Ordinal(0); err == nil && o < format.MaxOrdinals; o++ {
		if needed.has(o) {
			if _, ok := t.Find(o); !ok {
				err = blame(errThinned, o, 1)
			}
		}
	}
	size, listed := sizes[t.Name]
	if err == nil && listed && size != int64(t.ObjectSize()) {
		err = blame(errCut, 0, 0)
	}
	var buf []byte
	var from, to int // of what buf holds
	for i, f := range t.Frames {
		switch {
		case err != nil:
			return err
		case listed && int64(f.End()) > size:
			err = blame(errCut, f.First, f.Span())
			continue
		case !c.options.Data && !c.marked[t.Name.ID.String()]:
			continue
		case f.End() > to:
			if buf == nil {
				buf = make([]byte, min(c.uncached.maxRequest, t.ObjectSize()))
			}
			n, err := c.objects.Get(ctx, t.Name.String(), int64(f.Offset), buf)
			if err != nil {
				return required(t.Name.String(), err)
			}
			from, to = int(f.Offset), int(f.Offset)+n
		}
		err = blame(c.checkFrame(t, i, buf[int(f.Offset)-from:min(f.End(), to)-from], hashes[f.Rank:]), f.First, f.Span())
	}
	return err
}

func (c *check) checkFrame(t *format.Table, frame int, sealed []byte, hashes []format.Hash) error {
	compressed, err := t.OpenFrame(frame, sealed)
	if err != nil {
		return err
	}
	scratch := scratches.Get().(*format.Scratch)
	defer scratches.Put(scratch)
	content, err := c.codec.Expand(t.Frames[frame], compressed, scratch)
	for i := 0; err == nil && i < t.Frames[frame].Blocks(); i++ {
		if c.keys.Hash(content[i*BlockSize:][:BlockSize]) != hashes[i] {
			err = format.ErrMalformed
		}
	}
	return err
}
