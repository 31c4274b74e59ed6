package dedup

import (
	"errors"
	"reflect"
	"slices"
	"syscall"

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
	job := &scrub{longJob: p.newLongJob(s.t.Context(), nil)}
	var suspect blocks.Block
	content := make([]byte, BlockSize)
	_, err := p.eachStored(blocks.FirstID+core.BlockID(s.random.IntN(100)), always, func(b blocks.Block) bool {
		suspect = b
		return false
	})
	if err == nil && p.meta.ReadBlock(suspect, content) == nil {
		k := assert.Must(p.newPacker(space.Random))
		err = job.rewrite(k, suspect, content)
		k.close()
		s.counts.scrubRepairs += int(job.outcome.Repaired)
	}
	report, errScrub := p.Scrub(s.t.Context(), ScrubOptions{Borrow: s.Borrow})
	if !s.dropping && (!report.Clean() || len(report.Repaired) > 0) && s.disk.Disarm() {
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
	_, err := s.pool.moveData(s.t.Context(), to, options)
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
	if s.pool.packing.TryRLock() {
		s.pool.packing.RUnlock()
	} else {
		code := func(job func()) uintptr { return reflect.ValueOf(job).Pointer() }
		s.jobs.jobs = slices.DeleteFunc(s.jobs.jobs, func(job func()) bool {
			isFetch := code(job) == code(new(fetch).run)
			if isFetch {
				held = append(held, job)
			}
			return isFetch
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
