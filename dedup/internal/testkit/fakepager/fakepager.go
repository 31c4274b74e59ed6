// Package fakepager puts a pager on a fake disk, for tests of the parts that
// keep their data in pages.
package fakepager

import (
	"sync"
	"testing"

	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/testkit/fakedisk"
	"vhost-dedup/internal/testkit/assert"
)

// Pager remembers its last checkpoint, as a superblock would.
type Pager struct {
	*pager.Pager
	Mu   sync.Mutex
	Disk *fakedisk.Disk

	t          *testing.T
	budget     int
	states     [pager.Tables]pager.State
	generation pager.Generation
}

// New returns an empty pager, which lives as long as the test.
func New(t *testing.T, budget int) *Pager {
	p := &Pager{Disk: fakedisk.New(1), t: t, budget: budget}
	p.open()
	t.Cleanup(func() { p.Free() })
	return p
}

func (p *Pager) open() {
	var files [pager.Tables]diskio.File
	for id, name := range pager.Names {
		files[id] = assert.Must(p.Disk.Open(name, true))
	}
	p.Pager = assert.Must(pager.New(&p.Mu, files, p.states, 7, p.budget))
	p.ReserveWritten()
}

// Checkpoint saves what has changed.
func (p *Pager) Checkpoint() error {
	p.generation++
	p.Mu.Lock()
	pages := p.Freeze(p.generation)
	p.Mu.Unlock()
	states, err := pages.Write()
	if err == nil {
		p.states = states
	}
	return err
}

// PowerCut starts again from the last checkpoint.
func (p *Pager) PowerCut() {
	p.Free()
	p.Disk.Restart(true)
	p.open()
}

// Change makes one change, which must succeed, after a checkpoint if that is due.
func (p *Pager) Change(change func() error) {
	p.t.Helper()
	if p.Pinned() > p.budget {
		assert.OK(p.t, p.Checkpoint())
	}
	assert.OK(p.t, p.Do(func() error {
		defer p.Unhold()
		return change()
	}))
}
