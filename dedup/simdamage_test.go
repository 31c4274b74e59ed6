package dedup

import (
	"errors"
	"maps"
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
	// A repair stops at what cannot be read.
	harms := []fakedisk.Harm{fakedisk.Zeroed, fakedisk.Flipped}
	if !s.harmStripe(harms) {
		s.harm(harms)
		s.harm(harms)
	}
	s.dropping = true
	s.verifyUnlessRefused(powerCut)
	limits := s.limits()
	limits.executor = new(manual)
	report, err := checkPool(s.t.Context(), s.disk, CheckOptions{Repair: true, Backups: unbound{s.remotes}}, limits)
	if err = errors.Join(err, s.open(false)); err != nil || len(report.Problems) > 0 && len(report.Damaged) == 0 {
		s.t.Fatalf("the repair left %q: %v", report.Problems, err)
	}
	s.verifyAfterRepair(report, powerCut)
	s.expectNamed(report.Damaged)
	audit(s.t, s.pool)
	assert.OK(s.t, s.pool.Close())
}

// verifyAfterRepair forgets the volumes that are gone, if the repair has said that the catalog has lost some.
func (s *simulation) verifyAfterRepair(report CheckReport, powerCut bool) {
	if len(report.Lost) > 0 {
		// Nothing tells any more whether a change that was cut short was made.
		maps.DeleteFunc(s.model, func(name string, _ *modelVolume) bool { return !s.exists(name) || s.undecided != nil })
		s.undecided = nil
	}
	s.runJobs()
	s.verify(powerCut)
}

// harmStripe often damages a page that is in use together with its parity or its neighbour, which chance would rarely do.
func (s *simulation) harmStripe(harms []fakedisk.Harm) bool {
	if s.random.IntN(4) == 0 {
		return false
	}
	p := assert.Must(load(s.disk, files.Options{Adopt: true}, s.limits(), core.Log{Logger: zap.NewNop()}))
	defer p.abandon()
	t, pages := []pager.Table{pager.Maps, pager.Maps, pager.Entries, pager.NodeRefs, pager.Space, pager.Catalog}[s.random.IntN(6)], p.meta().Pager
	var written []uint64
	for n := range pages.End(t) {
		if pages.Written(t, n) {
			written = append(written, n)
		}
	}
	if len(written) == 0 {
		return false
	}
	lost := []uint64{written[s.random.IntN(len(written))]}
	if t == pager.Catalog && s.random.IntN(2) == 0 { // with its copy
		both := pager.RecordPages(pager.RecordsIn(lost[0]))
		lost = both[:]
	}
	for _, n := range lost {
		other, m := pager.Parity, pager.ParityOf(t, n)
		if pages.Written(t, n+4) {
			other, m = t, n+4
		}
		s.disk.Damage(pager.Names[t], pages.Offset(t, n), harms[s.random.IntN(len(harms))])
		s.disk.Damage(pager.Names[other], pages.Offset(other, m), harms[s.random.IntN(len(harms))])
	}
	return true
}

// loseCatalog follows a crash. It takes a page of the catalog from a clone, with its copy and their parity.
func (s *simulation) loseCatalog() {
	if s.random.IntN(20) > 0 || s.harmed || s.ring.harmed || s.ring.last.Head == 0 {
		return
	}
	clone := s.disk.Clone()
	p := assert.Must(load(clone, files.Options{}, s.limits(), core.Log{Logger: zap.NewNop()}))
	pages := p.meta().Pager
	if p.abandon(); !pages.Written(pager.Catalog, 0) {
		return
	}
	for _, n := range pager.RecordPages(0) {
		clone.Damage(pager.Names[pager.Catalog], pages.Offset(pager.Catalog, n), fakedisk.Zeroed)
		clone.Damage(pager.Names[pager.Parity], pages.Offset(pager.Parity, pager.ParityOf(pager.Catalog, n)), fakedisk.Zeroed)
	}
	report := s.repair(clone)
	assert.True(s.t, "the repair says that volumes are lost", len(report.Lost) > 0)
	s.counts.lostCatalogs++
	s.verifyRepaired(clone, report)
}

// repair requires that it leaves a check nothing to find in the metadata.
func (s *simulation) repair(clone *fakedisk.Disk) CheckReport {
	report := assert.Must(checkPool(s.t.Context(), clone, CheckOptions{Repair: true}, s.limits()))
	after := assert.Must(checkPool(s.t.Context(), clone, CheckOptions{}, s.limits()))
	if problems := slices.Concat(report.Problems, after.Problems); len(problems) > 0 {
		s.t.Fatalf("the repair left %q", problems)
	}
	return report
}

func (s *simulation) expectNamed(damaged []DamagedRange) {
	for _, name := range s.names() {
		v := assert.Must(s.pool.Volume(name))
		for _, l := range s.model[name].touched() {
			if _, err := s.readBlock(v, l); err == nil || l.Offset() >= v.Info().Size {
				continue
			}
			s.counts.blocksGivenUp++
			if !named(damaged, name, l.Offset()) {
				s.t.Fatalf("block %d of %s fails to read, and the repair named only %v", l, name, damaged)
			}
		}
	}
}
