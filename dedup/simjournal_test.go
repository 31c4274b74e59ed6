package dedup

import (
	"errors"
	"slices"
	"strings"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/ledger"
	"vhost-dedup/dedup/internal/superblock"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// journalCounts are the simulation's that show it to have reached the intent log and the spare.
type journalCounts struct {
	logWrites, commits, restoredWrites, mendedInJournal int
	gaps, blocksInGaps, gapsWithoutSummary              int
}

// journalState is what the simulation knows of the journal's files.
type journalState struct {
	last   journal.Marks // of the last pool, when it died
	harmed bool          // since a pool last opened
}

func (s *simulation) countJournalCall(call fakedisk.Call, name string) {
	switch {
	case name != files.IntentName || s.pool == nil:
	case call == fakedisk.Write:
		s.counts.logWrites++
	case call == fakedisk.Sync:
		s.counts.commits++
	}
}

// noteOpened follows a recovery, which must mend nothing unless there was damage.
func (s *simulation) noteOpened() {
	faults := slices.DeleteFunc(s.pool.ledger.TakeMended(), func(fault error) bool {
		return !strings.Contains(fault.Error(), "journal") && !strings.Contains(fault.Error(), "intent log")
	})
	if len(faults) > 0 && !s.ring.harmed {
		s.t.Fatalf("a crash was taken for damage: %v", faults)
	}
	s.counts.mendedInJournal += len(faults)
	s.counts.restoredWrites += int(s.pool.ledger.Meter.Total().DiskWrites)
	s.ring = journalState{}
}

// livePage prefers the journal's last page.
func (s *simulation) livePage() int64 {
	m := s.ring.last
	at := max(m.Head-1, 0)
	if s.random.IntN(2) == 0 {
		at = m.Tail + journal.Position(s.random.Int64N(int64(m.Head-m.Tail)+1))
	}
	return int64(at) % s.journal
}

func (s *simulation) damage(name string, off int64) {
	s.ring.harmed = true
	s.disk.Damage(name, off, fakedisk.Harms[s.random.IntN(len(fakedisk.Harms))])
}

// damageJournal follows a crash. It reports whether writes that were not flushed may be lost by it.
func (s *simulation) damageJournal() (likeAPowerCut bool) {
	if s.ring.harmed || s.ring.last.Head == 0 {
		return false
	}
	switch s.random.IntN(10) {
	case 0, 1:
		s.damage(files.JournalName, s.livePage())
		return true
	case 2:
		s.damage(files.SpareName, s.livePage())
	case 3:
		s.damage(files.SpareName, s.journal)
	case 4, 6:
		return s.damageBothCopies(s.livePage())
	case 5:
		// Until a sync, the intent log has the only copy of its blocks.
		if s.ring.last.Synced >= s.ring.last.Records {
			s.damage(files.IntentName, s.random.Int64N(32*BlockSize))
		}
	}
	return false
}

// damageBothCopies tries that on a clone, where it may be reported as a gap, which a repair
// must get past. If it is not, it is done to the pool, which must then lose no flushed write.
func (s *simulation) damageBothCopies(off int64) (done bool) {
	harm := []fakedisk.Harm{fakedisk.Zeroed, fakedisk.Flipped}[s.random.IntN(2)]
	pages := []int64{1, 4}[s.random.IntN(2)]
	damage := func(disk *fakedisk.Disk) {
		if pages > 1 { // that takes the summaries, with the note's
			disk.Damage(files.SpareName, s.journal+BlockSize/2, fakedisk.Flipped)
		}
		for page := range pages {
			disk.Damage(files.JournalName, (off+page*BlockSize)%s.journal, harm)
			disk.Damage(files.SpareName, (off+page*BlockSize)%s.journal, harm)
		}
	}
	clone := s.disk.Clone()
	damage(clone)
	problems := assert.Must(checkPool(s.t.Context(), clone, CheckOptions{}, s.limits())).Problems
	if len(problems) == 0 {
		// The clone may owe that to a superblock or an entry which a kill has left in the kernel, and which the next power cut would take.
		for _, name := range append(superblock.Names[:], files.IntentName) {
			if file, err := s.disk.Open(name, false); err == nil {
				assert.OK(s.t, errors.Join(file.Sync(), file.Close()))
			}
		}
		damage(s.disk)
		s.ring.harmed = true
		return true
	}
	if strings.Contains(problems[0], journal.ErrGap.Error()) {
		s.counts.gaps++
	}
	report := s.repair(clone)
	s.counts.gapsWithoutSummary += min(len(report.Lost), 1)
	s.verifyRepaired(clone, report)
	return false
}

// verifyRepaired requires each block of a clone to be what a power cut allows, or an error that the repair has named.
// It leaves the model as it is.
func (s *simulation) verifyRepaired(clone *fakedisk.Disk, report CheckReport) {
	limits := s.limits()
	limits.executor = new(manual)
	s.pool = assert.Must(openPool(clone, Options{}, limits))
	defer func() { s.pool.abandon(); s.pool = nil }()
	for _, name := range s.names() {
		m := *s.model[name]
		v, err := s.pool.Volume(name)
		if s.undecided != nil || err != nil && (m.doubtful || len(report.Lost) > 0) {
			continue
		}
		assert.OK(s.t, err)
		assert.True(s.t, "the size is current", slices.Contains(m.sizes, v.Info().Size) || len(report.Lost) > 0)
		m.sizes = []int64{v.Info().Size}
		for _, l := range m.touched() {
			err := s.pool.ledger.Do(func(tx *ledger.Tx) (err error) { _, err = tx.Resolve(v.state(), l); return err })
			if errors.Is(err, ledger.ErrAbsent) || l.Offset() >= m.size() {
				continue
			}
			if got, err := s.readBlock(v, l); err != nil && named(report.Damaged, name, l.Offset()) {
				s.counts.blocksInGaps++
			} else if err != nil || !m.allows(l, got, true) {
				s.t.Fatalf("after a repair that found %+v, block %d of %s reads as %v, %v; the model has %+v", report, l, name, got, err, *m.blocks[l])
			}
		}
	}
}
