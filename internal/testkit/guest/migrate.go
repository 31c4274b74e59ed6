package guest

import (
	"context"
	"fmt"
	"time"
)

// Migration is QEMU's account of the migration that it sends or receives.
type Migration struct {
	Status   string
	Error    string `json:"error-desc"`
	Downtime int64  // in milliseconds
	RAM      struct {
		Passes int `json:"dirty-sync-count"`
	}
}

// Over reports whether the migration has ended, well or badly.
func (m Migration) Over() bool {
	return m.Status == "completed" || m.Status == "failed" || m.Status == "cancelled"
}

// Pace is how a migration proceeds. It can change at any time.
type Pace struct {
	BytesPerSecond int64 `json:"max-bandwidth"`
	// It ends once the rest can be sent in this many milliseconds.
	Downtime int64 `json:"downtime-limit"`
}

// The paces that tests need.
var (
	Crawl  = Pace{64 << 10, 1}      // stays in the first pass for minutes
	Linger = Pace{512 << 20, 1}     // makes pass after pass while the guest is busy
	Finish = Pace{4 << 30, 100_000} // stops the guest at once
)

// SetPace sets the pace of a migration that this QEMU sends.
func (vm *VM) SetPace(p Pace) error { return vm.QMP("migrate-set-parameters", p, nil) }

// Send begins a migration to uri, such as "unix:PATH" or "exec:cat >FILE".
func (vm *VM) Send(uri string, p Pace) error {
	if err := vm.SetPace(p); err != nil {
		return err
	}
	return vm.QMP("migrate", map[string]string{"uri": uri}, nil)
}

// Receive has a QEMU with Config.Incoming take its guest from uri.
func (vm *VM) Receive(uri string) error {
	return vm.QMP("migrate-incoming", map[string]string{"uri": uri}, nil)
}

// AwaitMigration waits until the migration is over or, unless it is nil, reached holds.
func (vm *VM) AwaitMigration(ctx context.Context, reached func(Migration) bool) (Migration, error) {
	for {
		var m Migration
		if err := vm.QMP("query-migrate", nil, &m); err != nil || m.Over() || reached != nil && reached(m) {
			return m, err
		}
		select {
		case <-ctx.Done():
			return m, fmt.Errorf("guest: the migration is still %q: %w", m.Status, ctx.Err())
		case <-time.After(20 * time.Millisecond):
		}
	}
}
