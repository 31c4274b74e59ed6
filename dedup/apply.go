package dedup

import (
	"fmt"

	"go.uber.org/zap"
)

// applyLocked makes a record's change in memory. Live changes and replay both
// come through here, and it depends on nothing but the record and the
// metadata, so replay arrives at the same state.
func (p *Pool) applyLocked(r *record) error {
	switch r.kind {
	case recordOpen:
		return nil
	case recordFlags:
		return p.blocks.setFlags(r.block, r.blockFlags)
	case recordCreate:
		return p.applyCreateLocked(r)
	}
	v := p.volumes[r.volume]
	if v == nil {
		return fmt.Errorf("journal is %w: volume %d is unknown", ErrDamaged, r.volume)
	}
	switch r.kind {
	case recordUnmap:
		p.space.discarding = true
		defer func() { p.space.discarding = false }()
		return p.maps.unmap(&v.state.Root, mapHeight-1, span{r.lbn, r.lbn + r.count})
	case recordUpdate:
		next := v.state
		if next.Size, next.Flags = r.size, r.volumeFlags; !next.valid() {
			return fmt.Errorf("journal is %w: volume %d gets an invalid size", ErrDamaged, r.volume)
		}
		v.state = next
		return nil
	case recordDrop:
		if v.state.Root.Node != 0 {
			return fmt.Errorf("journal is %w: volume %d is dropped with blocks mapped", ErrDamaged, r.volume)
		}
		p.retired.add(v.Counters())
		delete(p.volumes, r.volume)
		return nil
	}
	var err error
	if r.kind == recordStore {
		err = p.blocks.store(r.block, r.fingerprint)
	} else {
		err = p.blocks.retain(r.block)
	}
	if err != nil {
		return err
	}
	path := pathTo(r.lbn)
	return p.maps.set(&v.state.Root, mapHeight-1, &path, r.block)
}

func (p *Pool) applyCreateLocked(r *record) error {
	state := volumeState{ID: r.volume, Name: r.name, Serial: r.serial, Size: r.size, Flags: r.volumeFlags}
	source := p.volumes[r.source]
	if !state.valid() || r.volume != p.nextVolume || (source == nil && r.source != 0) {
		return fmt.Errorf("journal is %w: volume %d cannot be created", ErrDamaged, r.volume)
	}
	if source != nil {
		state.Root = source.state.Root
		if err := p.nodes.retain(state.Root.Node); err != nil {
			return err
		}
	}
	p.volumes[state.ID] = &Volume{pool: p, state: state}
	p.nextVolume++
	return nil
}

// commitLocked applies a record and adds it to the journal. The caller has
// been admitted, and calls writeJournalLocked before it reports success.
func (p *Pool) commitLocked(r *record) error {
	if p.failure != nil {
		return p.failure
	}
	// A change that stops half way must never reach a checkpoint.
	if err := p.applyLocked(r); err != nil {
		return p.failLocked(fmt.Errorf("%w; stop the daemon and run `vhost-dedup check --repair`", err))
	}
	if r.claimsData() {
		p.unsyncedBlocks++
	}
	if err := p.journal.add(r); err != nil {
		return p.failLocked(err)
	}
	return nil
}

// writeJournalLocked lets every change so far survive the death of the process.
func (p *Pool) writeJournalLocked() error {
	if p.failure != nil {
		return p.failure
	}
	if p.journal.pending() {
		if err := p.journal.write(); err != nil {
			return p.failLocked(err)
		}
	}
	p.scheduleLocked()
	return nil
}

// failLocked turns the pool read-only for good. After a failed sync the kernel
// may have dropped the data, and a second sync would report a false success.
func (p *Pool) failLocked(cause error) error {
	if p.failure == nil {
		p.failure = fmt.Errorf("pool is %w after a failure: %w", ErrReadOnly, cause)
		p.log.Error("pool is now read-only; fix the cause, then restart the daemon", zap.Error(cause))
	}
	return p.failure
}
