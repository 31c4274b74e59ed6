package daemon

import (
	"errors"

	"go.uber.org/zap"

	"vhost-dedup/internal/daemon/attach/handover"
)

// dropStrayFiles removes what a killed deletion or receive has left of a volume, and
// so the secrets of a store that only it needed.
//
// It requires a pool that has just been opened. Its list of volumes is then whole and
// durable, since a damaged one fails the opening, and no volume is staged. Otherwise
// a stale copy could appear without its papers, and be written.
func (m *manager) dropStrayFiles() {
	serials := map[string]bool{}
	for _, info := range m.pool.Volumes() {
		serials[info.Serial] = true
	}
	if err := errors.Join(m.stores.DropStrayLocalRecords(serials), handover.DropStrays(m.layout.Pool, serials)); err != nil {
		m.log.Warn("cannot remove the files of deleted volumes", zap.Error(err))
	}
}
