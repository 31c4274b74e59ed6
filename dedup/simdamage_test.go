package dedup

import (
	"errors"
	"slices"
	"strings"
	"syscall"

	"go.uber.org/zap"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// simDamage is the simulation's bad sectors, outside the journal.
type simDamage struct {
	harmed bool             // a page may be bad
	data   string           // its file, since the pool was last open
	places []fakedisk.Place // all that were damaged
}

// harm damages a page of a file that is chosen at random, so that small files get their share.
func (s *simulation) harm(harms []fakedisk.Harm, spared ...pager.Table) {
	places := slices.DeleteFunc(metadataPlaces(s.disk, s.data), func(p fakedisk.Place) bool {
		// The lengths of these depend on the pool's random keys, and a seed must repeat.
		if strings.HasPrefix(p.Name, files.HintPrefix) && p.Offset > 0 || slices.Contains(superblock.Names[:], p.Name) && p.Offset > BlockSize {
			return true
		}
		return slices.ContainsFunc(spared, func(t pager.Table) bool { return pager.Names[t] == p.Name })
	})
	names := make([]string, len(places))
	for i, p := range places {
		names[i] = p.Name
	}
	names = slices.Compact(names)
	name := names[s.random.IntN(len(names))]
	places = slices.DeleteFunc(places, func(p fakedisk.Place) bool { return p.Name != name })
	place := places[s.random.IntN(len(places))]
	s.disk.Damage(name, place.Offset+s.random.Int64N(BlockSize>>s.random.IntN(7)), harms[s.random.IntN(len(harms))])
	s.places = append(s.places, place)
}

// damageOnce may make one page bad, in a pool that runs or has crashed. The model is not told, so nothing
// may come of it. The next must wait for a scrub, which in a pool that runs may come in its place.
func (s *simulation) damageOnce() {
	if s.pool != nil {
		s.data = s.pool.Stats().DataPath
	}
	switch {
	case s.data == "" || s.random.IntN(4) > 0:
	case !s.harmed:
		s.harm(fakedisk.Harms, pager.Blocks, pager.Locations) // those have no parity
		s.harmed = true
		s.counts.badPages++
	case s.pool != nil:
		s.scrubDamage()
	}
}

func (s *simulation) scrubDamage() {
	if report, err := s.pool.Scrub(s.t.Context(), ScrubOptions{}); err != nil || !report.Clean() {
		s.t.Fatalf("after one bad page, a scrub found %+v: %v", report, err)
	}
	s.harmed = false
	s.counts.mendedPages += int(s.pool.Stats().MetadataMended)
}

// end takes a pool that is open, and harms it beyond what it must survive.
func (s *simulation) end() {
	if s.harmed {
		s.scrubDamage()
	}
	// An idle slot that stayed unreadable past a dropped write would stop the repair.
	for _, p := range s.places {
		if file, err := s.disk.Open(p.Name, false); err == nil {
			if _, err := file.ReadAt(make([]byte, BlockSize), p.Offset); errors.Is(err, syscall.EIO) {
				s.disk.Damage(p.Name, p.Offset, fakedisk.Zeroed)
			}
		}
	}
	if s.random.IntN(2) == 0 {
		s.dropWrites()
	} else {
		s.damageTwice()
	}
}

// damageTwice may make blocks fail to read, but none may have other content, and a repair must name those that stay so.
func (s *simulation) damageTwice() {
	s.data = s.pool.Stats().DataPath
	s.work()
	s.disk.SetRoom(1 << 40)
	powerCut := s.crash()
	// A repair stops at what cannot be read, and a pool that loses a page of its catalog is refused.
	harms := []fakedisk.Harm{fakedisk.Zeroed, fakedisk.Flipped}
	if !s.harmStripe(harms) {
		s.harm(harms, pager.Catalog)
		s.harm(harms, pager.Catalog)
	}
	s.dropping = true
	s.verifyUnlessRefused(powerCut)
	limits := s.limits()
	limits.executor = new(manual)
	report, err := checkPool(s.t.Context(), s.disk, CheckOptions{Repair: true, Backups: unbound{s.remotes}}, limits)
	if err = errors.Join(err, s.open(false)); err != nil || len(report.Problems) > 0 && len(report.Damaged) == 0 {
		s.t.Fatalf("the repair left %q: %v", report.Problems, err)
	}
	s.runJobs()
	s.verify(powerCut)
	s.expectNamed(report.Damaged)
	audit(s.t, s.pool)
	assert.OK(s.t, s.pool.Close())
}

// harmStripe often damages a page that is in use together with its parity or its neighbour, which chance would rarely do.
func (s *simulation) harmStripe(harms []fakedisk.Harm) bool {
	if s.random.IntN(4) == 0 {
		return false
	}
	p := assert.Must(load(s.disk, files.Options{Adopt: true}, s.limits(), core.Log{Logger: zap.NewNop()}))
	defer p.abandon()
	t, pages := []pager.Table{pager.Maps, pager.Maps, pager.Entries, pager.NodeRefs, pager.Space}[s.random.IntN(5)], p.meta().Pager
	var written []uint64
	for n := range pages.End(t) {
		if pages.Written(t, n) {
			written = append(written, n)
		}
	}
	if len(written) == 0 {
		return false
	}
	n := written[s.random.IntN(len(written))]
	s.disk.Damage(pager.Names[t], pages.Offset(t, n), harms[s.random.IntN(len(harms))])
	if pages.Written(t, n+4) {
		n += 4
	} else {
		t, n = pager.Parity, pager.ParityOf(t, n)
	}
	s.disk.Damage(pager.Names[t], pages.Offset(t, n), harms[s.random.IntN(len(harms))])
	return true
}

func (s *simulation) expectNamed(damaged []DamagedRange) {
	for _, name := range s.names() {
		v := assert.Must(s.pool.Volume(name))
		for _, l := range s.model[name].touched() {
			if _, err := s.readBlock(v, l); err == nil || l.Offset() >= v.Info().Size {
				continue
			}
			s.counts.blocksGivenUp++
			if !slices.ContainsFunc(damaged, func(r DamagedRange) bool {
				return r.Volume == name && r.Offset <= l.Offset() && l.Offset() < r.Offset+r.Length
			}) {
				s.t.Fatalf("block %d of %s fails to read, and the repair named only %v", l, name, damaged)
			}
		}
	}
}
