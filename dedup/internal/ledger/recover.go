package ledger

import (
	"crypto/rand"
	"errors"
	"fmt"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/intentlog"
	"vhost-dedup/dedup/internal/journal"
)

// Data is the stored bytes, as recovery needs them.
type Data interface {
	// VerifyEach reads blocks, in any order, and visits each with the error of that.
	VerifyEach(batch []blocks.Block, visit func(b blocks.Block, failure error) error) error
	Fingerprint(block []byte) core.Fingerprint
}

// Recovery says how much Recover may give up.
type Recovery struct {
	// Salvage is for a checkpoint that a repair has changed. A record that no
	// longer fits is made to, and a block that cannot be read keeps its record.
	Salvage bool
	// GaveUp, if set, lets it go past a part of the journal that is lost. It is told what that costs, beyond blocks.
	GaveUp func(format string, args ...any)
}

// A recovery is one run of Recover.
type recovery struct {
	replay
	data Data
	how  Recovery

	scanner *journal.Scanner
	remains *intentlog.Remains
	chain   journal.Chain
	gap     bool // follows the chain, and has been accepted
}

// Recover brings the ledger from its checkpoint to the end of the journal, and
// makes that state durable.
//
// Its work is bounded by the limits on replay and on unsynced data, whatever
// the size of the pool.
func (l *Ledger) Recover(data Data, how Recovery) (err error) {
	from := l.files.Super.Replay
	// What a killed process left in the kernel is about to be relied on.
	if err := errors.Join(l.files.Device.Sync(), l.files.Journal.Sync()); err != nil {
		return err
	}
	r := &recovery{replay: newReplay(l, how.Salvage), data: data, how: how}
	if err := r.restore(); err != nil {
		return err
	}
	if r.missing, err = r.checkClaims(); err != nil {
		return err
	}
	l.tx.Pager.Copies.Load()
	if err := r.run(r.scanner, from); err != nil {
		return err
	}
	l.files.BypassCache()
	if r.report(); r.gap {
		if err := r.giveUpVolumes(); err != nil {
			return err
		}
	}
	l.files.Journal.Forget() // reading ahead leaves large pages, which are slow to append to

	// The next frame will say that all before it is synced. What was left out must
	// then lie before the checkpoint, or the next recovery would put it back.
	if r.diverged || l.tx.checkpointOverdue() || from.Skip > 0 {
		if err := l.Checkpoint(); err != nil {
			return err
		}
	}
	r.closeRemains()
	// The new frame cuts off whatever follows the end, before any block is reused.
	opened := journal.Record{Kind: journal.Open}
	_, _ = rand.Read(opened.Fingerprint[:])
	if err := l.Do(func(tx *Tx) error { return tx.Commit(&opened) }); err != nil {
		return err
	}
	l.tx.Space.Live = true
	return l.Flush()
}

// A claim is an unsynced record's word that a location holds some content.
type claim struct {
	location    core.Location
	fingerprint core.Fingerprint
}

// checkClaims returns those that are false.
func (r *recovery) checkClaims() (map[claim]bool, error) {
	var claims []blocks.Block
	unread := map[claim]error{} // in the intent log
	for f, err := range r.scanner.FramesFrom(r.chain, r.synced) {
		if err != nil {
			return nil, err
		}
		for record, err := range f.Records() {
			if err != nil {
				return nil, err
			}
			if blocks.ClaimsData(record) && r.Space.Contains(record.Location.PBN()) {
				claims = append(claims, blockOf(record))
				if err := r.remains.ReadFailure(record.LogPage); err != nil {
					unread[claim{record.Location, record.Fingerprint}] = err
				}
			}
		}
	}
	missing := map[claim]bool{}
	return missing, r.data.VerifyEach(claims, func(b blocks.Block, err error) error {
		switch c := (claim{b.Location, b.Fingerprint}); {
		case err == nil:
		case core.ReadFailed(err):
			return r.giveUp(err)
		case unread[c] != nil:
			return r.giveUp(unread[c])
		default:
			missing[c] = true
		}
		return nil
	})
}

// ErrUndecided ends a recovery that cannot read a block which was being written.
// To keep its record might lose the content before, and to drop it the content
// after, and either may have been flushed. A repair keeps it.
var ErrUndecided = fmt.Errorf("a block that was written just before the crash %w", core.ErrUnreadable)

func (r *recovery) giveUp(cause error) error {
	if r.salvage && r.ledger.files.Answers() == nil {
		r.Unverified, r.diverged = true, true
		return nil
	}
	return fmt.Errorf("%w (%s)", ErrUndecided, cause.Error())
}
