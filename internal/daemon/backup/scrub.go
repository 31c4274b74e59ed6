package backup

import (
	"context"
	"os"
	"path/filepath"
	"slices"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
)

// maxRepairs is the most blocks that one scrub fetches: 1 GiB.
const maxRepairs = 1 << 18

// Scrub is dedup.Pool.Scrub with the pool's stores to fetch from. A store looks
// for many blocks at the cost of one, so a first scrub finds out which are wanted,
// and if any can be had, a second puts them in. It also returns the addresses of the
// stores that it could not ask.
func (s *Stores) Scrub(ctx context.Context, o dedup.ScrubOptions) (_ dedup.CheckReport, unasked []string, err error) {
	var wanted []store.Fingerprint
	o.Fetch = func(_ context.Context, fp dedup.Fingerprint, _ []byte) bool {
		if len(wanted) < maxRepairs {
			wanted = append(wanted, fp)
		}
		return false
	}
	first, err := s.pool.Scrub(ctx, o)
	mended, lost := s.verifyRecords()
	first.Repaired, first.Problems = append(first.Repaired, mended...), append(first.Problems, lost...)
	if err != nil || len(wanted) == 0 {
		return first, nil, err
	}
	copies := spool{dir: CacheDir(s.Dir), offsets: map[dedup.Fingerprint]int64{}}
	defer copies.close()
	for _, l := range s.holdAll() {
		wanted = slices.DeleteFunc(wanted, func(fp store.Fingerprint) bool { _, has := copies.offsets[fp]; return has })
		if len(wanted) > 0 {
			err := l.Use(ctx, func(ctx context.Context, open *store.Store) error { return open.Recover(ctx, wanted, copies.add) })
			if err != nil && ctx.Err() == nil {
				s.Log.Warn("cannot repair from a store", zap.String("store", l.address()), zap.Error(err))
				unasked = append(unasked, l.address())
			}
		}
		l.Release()
	}
	if copies.err != nil {
		s.Log.Warn("cannot keep the blocks that were fetched for a repair", zap.Error(copies.err))
	}
	if len(copies.offsets) == 0 {
		return first, unasked, ctx.Err()
	}
	o.Fetch = copies.read
	second, err := s.pool.Scrub(ctx, o)
	second.Repaired, second.Problems = append(first.Repaired, second.Repaired...), append(second.Problems, lost...)
	return second, unasked, err
}

// verifyRecords reads the files that say how to reach the stores, and which volumes migrate through them,
// and the copy of the daemon's record.
func (s *Stores) verifyRecords() (mended, lost []string) {
	note := func(fault error) {
		s.pool.NoteMended(fault)
		mended = append(mended, fault.Error()+"; written again")
	}
	for _, dir := range []string{filepath.Join(s.Dir, recordsName), ownership.Dir(s.Dir)} {
		for _, err := range layout.VerifyFiles(dir, note) {
			lost = append(lost, err.Error())
		}
	}
	layout.VerifyRecord(s.Dir, note)
	return mended, lost
}

// A spool keeps blocks in a file that has no name.
type spool struct {
	dir     string
	file    *os.File
	offsets map[dedup.Fingerprint]int64
	err     error
}

func (s *spool) add(fp store.Fingerprint, block []byte) {
	if s.file == nil && s.err == nil {
		if s.file, s.err = os.CreateTemp(s.dir, "repairs"); s.err == nil {
			s.err = os.Remove(s.file.Name())
		}
	}
	if _, has := s.offsets[fp]; has || s.err != nil {
		return
	}
	off := int64(len(s.offsets)) * store.BlockSize
	if _, s.err = s.file.WriteAt(block, off); s.err == nil {
		s.offsets[fp] = off
	}
}

func (s *spool) read(_ context.Context, fp dedup.Fingerprint, block []byte) bool {
	off, has := s.offsets[fp]
	if !has {
		return false
	}
	_, err := s.file.ReadAt(block, off)
	return err == nil
}

func (s *spool) close() {
	if s.file != nil {
		s.file.Close()
	}
}
