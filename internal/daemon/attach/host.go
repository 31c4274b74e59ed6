// Package attach decides who may use a volume now. It knows no transport: whatever
// serves a volume has its client admitted here, and sends each request through a
// [Queue], which fences, limits and counts it.
//
// The decision rests on five records, which only this package and those below it write:
//
//	record           says                                   lasts
//	attachment       which process holds the volume         until the host reboots
//	reservation      that a paused VM will come back        as long as its dead connection
//	handover state   where the last VM stopped              for good, but is not synced
//	local record     what this host knows of the next       for good
//	ownership record which host may write; it is in a store for good
//
// Locks are taken in this order: the group's; Volume.mu; the reconciler's or the protocol's, which
// are never held across a request to the store; the registry's, the meter's or the pool's.
package attach

import (
	"context"
	"errors"
	"sync"

	"go.uber.org/zap"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/daemon/attach/attachments"
	"vhost-dedup/internal/daemon/attach/handover"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
)

// Options are for NewHost.
type Options struct {
	Pool   *dedup.Pool
	Layout layout.Layout
	Log    *zap.Logger
	// WaitWhenFull has a request that finds the pool full wait for room, and not fail.
	WaitWhenFull bool
}

// A Host is what the volumes of one pool share. It is safe for concurrent use.
type Host struct {
	options  Options
	working  context.Context
	registry *attachments.Registry
	records  ownership.Files

	recorded sync.Map // the serials that may have a local record
	unlisted bool     // any may: their directory could not be read
}

// NewHost reads which VMs wait for their volumes. Work on ownership ends with ctx.
//
// It removes what a killed deletion or receive has left of a volume's records, and so
// requires a pool that has just been opened. The list of volumes is then whole and
// durable, since a damaged one fails the opening, and no volume is staged. Otherwise
// a stale copy could appear without its local record, and be written.
func NewHost(ctx context.Context, o Options) (*Host, error) {
	registry, err := attachments.Open(o.Layout.Run())
	if err != nil {
		return nil, err
	}
	h := &Host{options: o, working: ctx, registry: registry, records: ownership.FilesOf(o.Layout.Pool)}
	h.records.Mended = o.Pool.NoteMended
	serials := map[string]bool{}
	o.Pool.AnyVolume(func(info dedup.VolumeInfo) bool { serials[info.Serial] = true; return false })
	if err := errors.Join(h.records.DropStrays(serials), handover.DropStrays(o.Layout.Pool, serials)); err != nil {
		o.Log.Warn("cannot remove the files of deleted volumes", zap.Error(err))
	}
	recorded, errList := h.records.Serials()
	for _, serial := range recorded {
		h.recorded.Store(serial, true)
	}
	h.unlisted = errList != nil
	return h, nil
}

// HasRecords reports whether a VM holds a volume of this name, or the volume may have
// a local record. Any other has nothing to say or do until it is used, and need not be
// opened before. Only an open volume gains records, or one that is yet to be published.
func (h *Host) HasRecords(info dedup.VolumeInfo) bool {
	return h.mayHaveRecord(info.Serial) || h.registry.Knows(info.Name)
}

// HeldNames returns the names under which VMs may hold volumes.
func (h *Host) HeldNames() map[string]bool { return h.registry.Names() }

func (h *Host) mayHaveRecord(serial string) bool {
	_, recorded := h.recorded.Load(serial)
	return recorded || h.unlisted
}

// loadRecord needs no descriptor for a volume that has none, so that a shortage of
// those cannot make it pass for a stale copy.
func (h *Host) loadRecord(info dedup.VolumeInfo, log *zap.Logger) (storeID string, p ownership.LocalRecord, err error) {
	if !h.mayHaveRecord(info.Serial) {
		return "", p, nil
	}
	return h.records.Load(info.Name, info.Serial, log)
}

func (h *Host) saveRecord(serial, storeID string, p ownership.LocalRecord) error {
	h.recorded.Store(serial, true)
	return h.records.Save(serial, storeID, p)
}

func (h *Host) removeRecord(serial string) error {
	if !h.mayHaveRecord(serial) {
		return nil
	}
	err := h.records.Save(serial, "", ownership.LocalRecord{})
	if err == nil {
		h.recorded.Delete(serial)
	}
	return err
}

// MarkStale durably makes a volume a stale copy of the one that migrates under a name.
// It must come before the volume is published, or that could be written.
func (h *Host) MarkStale(serial, storeID, name string, latest store.Ownership) error {
	return h.saveRecord(serial, storeID, ownership.LocalRecord{Name: name, Me: h.records.NewHost(), Ownership: latest})
}
