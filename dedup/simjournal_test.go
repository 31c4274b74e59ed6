package dedup

import (
	"strings"

	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// journalCounts are the simulation's that show it to have reached the intent log and the spare.
type journalCounts struct {
	logWrites, commits, restoredWrites, mendedInJournal, gaps int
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
	faults := s.pool.ledger.JournalFaults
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
	case 4:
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
	damage := func(disk *fakedisk.Disk) {
		disk.Damage(files.JournalName, off, harm)
		disk.Damage(files.SpareName, off, harm)
	}
	clone := s.disk.Clone()
	damage(clone)
	check := func(o CheckOptions) []string {
		return assert.Must(checkPool(s.t.Context(), clone, o, s.limits())).Problems
	}
	problems := check(CheckOptions{})
	if len(problems) == 0 {
		damage(s.disk)
		s.ring.harmed = true
		return true
	}
	if strings.Contains(problems[0], journal.ErrGap.Error()) {
		s.counts.gaps++
	}
	if problems = append(check(CheckOptions{Repair: true}), check(CheckOptions{})...); len(problems) > 0 {
		s.t.Fatalf("the repair of a gap left %q", problems)
	}
	return false
}
