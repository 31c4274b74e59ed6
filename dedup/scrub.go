package dedup

import (
	"context"
	"fmt"
	"time"

	"vhost-dedup/dedup/internal/check"
	"vhost-dedup/dedup/internal/maps"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/superblock"
)

// ScrubOptions configure Scrub.
type ScrubOptions struct {
	// Borrow, if set, is asked for the content of damaged blocks, as Cache.Borrow is.
	Borrow func(fp Fingerprint, block []byte) bool
	// Fetch, if set, is asked next. It may take long, and what it gives is verified.
	Fetch func(ctx context.Context, fp Fingerprint, block []byte) bool
	// Progress, if set, is told how far the scrub is.
	Progress func(done, total int64)
}

// ScrubSummary is what a pool remembers of its last whole scrub. It is the zero
// value before the first.
type ScrubSummary struct {
	Ended time.Time
	// Repaired and Damaged count blocks of data and pages of metadata.
	Repaired, Damaged int64
}

func summarize(s superblock.Scrub) ScrubSummary {
	if s.Ended == 0 {
		return ScrubSummary{}
	}
	return ScrubSummary{time.Unix(s.Ended, 0).UTC(), s.Repaired, s.Damaged}
}

// Scrub reads every page of metadata and every stored block from the disk, and
// verifies them, while the pool is in use. It rewrites what fails from any sound
// copy in memory or from Fetch, and marks the other blocks as damaged. Unlike Check,
// it does not audit the counts. What it has marked and repaired stays so if ctx ends.
func (p *Pool) Scrub(ctx context.Context, o ScrubOptions) (CheckReport, error) {
	if err := p.enter(); err != nil {
		return CheckReport{}, err
	}
	defer p.users.Done()
	if !p.scrubbing.TryLock() {
		return CheckReport{}, fmt.Errorf("cannot begin a scrub: %w", ErrBusy)
	}
	defer p.scrubbing.Unlock()
	m := p.meta
	s := &scrub{longJob: p.newLongJob(ctx, o.Progress), borrow: o.Borrow, fetch: o.Fetch}
	m.Mu.Lock()
	s.total = m.Blocks.Count() + m.Maps.InUse
	for t := range pager.Tables {
		s.total += int64(m.Pager.End(t))
	}
	failure := m.FailureLocked()
	m.Mu.Unlock()
	if failure != nil { // it could neither mark nor repair
		return CheckReport{}, failure
	}
	for _, stage := range []func() error{s.metadata, s.data, s.nameDamage, s.conclude} {
		if err := stage(); err != nil {
			return CheckReport{}, err
		}
	}
	s.finish()
	return s.report, nil
}

// A scrub is one run of Scrub.
type scrub struct {
	*longJob
	borrow  func(Fingerprint, []byte) bool                  // may be nil
	fetch   func(context.Context, Fingerprint, []byte) bool // likewise
	report  CheckReport
	outcome superblock.Scrub
	leaves  maps.Leaves
}

func note(list *[]string, format string, args ...any) {
	if len(*list) < check.MaxFindings {
		*list = append(*list, fmt.Sprintf(format, args...))
	}
}

// conclude takes a checkpoint, which also makes the journal so far needless and
// writes the label again. So neither has to be verified.
func (s *scrub) conclude() error {
	m := s.pool.meta
	m.Mu.Lock()
	s.outcome.Ended, s.outcome.Damaged = time.Now().Unix(), s.outcome.Damaged+m.Blocks.Damaged()
	if len(s.report.Damaged) > 0 { // a repair may have given up part of a map long ago
		s.outcome.Damaged = max(s.outcome.Damaged, 1)
	}
	m.Scrub = s.outcome
	m.Mu.Unlock()
	return m.Checkpoint()
}
