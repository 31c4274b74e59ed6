package dedup

import (
	"errors"
	"slices"
	"syscall"
	"time"

	"vhost-dedup/dedup/internal/background"
	"vhost-dedup/dedup/internal/compact"
	"vhost-dedup/dedup/internal/ledger"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// scrub must find nothing on a sound disk. It first repairs a block that needs no
// repair, so that the model can tell what a crash amid that may leave.
func (s *simulation) scrub() error {
	p := s.pool
	job := p.scheduler.NewJob(s.t.Context(), background.Foreground, nil)
	var suspect blocks.Block
	content := make([]byte, BlockSize)
	_, err := p.ledger.EachStored(job, blocks.FirstID+core.BlockID(s.random.IntN(100)), func(b blocks.Block) bool {
		suspect = b
		return false
	})
	if err == nil && p.store.Read(suspect, content) == nil {
		k := assert.Must(p.store.NewPacker(space.Random))
		var repaired bool
		if repaired, err = p.scrubber.Rewrite(k, suspect, content); repaired {
			s.counts.scrubRepairs++
		}
		k.Close()
	}
	report, errScrub := p.Scrub(s.t.Context(), ScrubOptions{Borrow: s.Borrow})
	if !s.dropping && (!report.Clean() || len(report.Repaired) > 0 && !s.harmed) && s.disk.Disarm() {
		s.t.Fatalf("a scrub of a sound pool found %+v", report)
	}
	return errors.Join(err, errScrub)
}

// moveData goes back and forth between two files, which keep the pool as full as it is.
func (s *simulation) moveData() error {
	to := "data"
	if s.pool.Stats().DataPath == to {
		to = "other"
	}
	if s.ballast > 0 {
		device := assert.Must(s.disk.Open(to, true))
		if err := errors.Join(device.Allocate(0, files.MinCapacity), device.Sync()); errors.Is(err, syscall.ENOSPC) {
			return nil
		} else if err != nil {
			return err
		}
	}
	options := MoveOptions{Force: s.ballast > 0, Progress: func(_, _ int64) {
		s.stepBesideMove()
		s.runBeside()
	}}
	_, err := s.pool.mover.Move(s.t.Context(), to, options)
	// A crash at the end of the last move may have left the old data for its user to delete.
	if errors.Is(err, ErrDataNotBlank) && s.hasWholeLabel(to) {
		return s.disk.Remove(to)
	}
	switch {
	case err == nil:
		s.counts.moves++
	case errors.Is(err, fakedisk.ErrCrashed):
		s.counts.inMove++
	case errors.Is(err, ErrTooSmall) || s.refused(err):
		return nil
	}
	return err
}

// stepBesideMove runs a job on the mover's goroutine. A fetch's own would wait
// for the end of a pause, so none is run in one.
func (s *simulation) stepBesideMove() {
	var held []func()
	if _, paused := s.pool.store.Packing(); paused {
		s.jobs.jobs = slices.DeleteFunc(s.jobs.jobs, func(job func()) bool {
			if isFetch(job) {
				held = append(held, job)
			}
			return isFetch(job)
		})
	}
	s.jobs.Step()
	s.jobs.jobs = append(s.jobs.jobs, held...)
}

func (s *simulation) hasWholeLabel(name string) bool {
	head := make([]byte, 32)
	_, err := assert.Must(s.disk.Open(name, false)).ReadAt(head, 0)
	return err != nil || string(head) == "vhost-dedup datalabel, format 2\n"
}

// runTasks lets time pass, and runs some of what the scheduler then finds due.
func (s *simulation) runTasks() error {
	for range 1 + s.random.IntN(4) {
		time.Sleep([]time.Duration{ledger.Tick, compact.QuietAfter, compact.ColdAfter}[s.random.IntN(3)])
		for _, task := range s.jobs.matching((*manualTask).isDue) {
			if s.random.IntN(2) == 0 {
				if err := s.runTask(task); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// runTask returns what the task has logged, unless the pool is only full.
func (s *simulation) runTask(task *manualTask) error {
	moved, _ := s.pool.compactor.Totals()
	s.failure = nil
	again := task.run()
	if now, _ := s.pool.compactor.Totals(); now > moved {
		s.counts.compactedUnasked++
	}
	if task.Name == "save hints" {
		s.counts.hintSaves++
	}
	if task.Name == "fill" && !again {
		s.counts.fills++
	} else if task.Name == "fill" && errors.Is(s.failure, fakedisk.ErrCrashed) {
		s.counts.inFill++
	}
	if s.counts.tasks++; s.refused(s.failure) {
		return nil
	}
	return s.failure
}

// noteFailure is the pool's Options.Advice, which hears of every error that it logs.
func (s *simulation) noteFailure(err error) string {
	if !errors.Is(err, errDown) && (s.failure == nil || errors.Is(s.failure, ErrNoSpace)) {
		s.failure = err
	}
	return ""
}
