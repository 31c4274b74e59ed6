package daemon

import (
	"runtime"

	"golang.org/x/sync/errgroup"
)

// retireLenders precedes close. It does the part of a stop that grows with the guests' RAM,
// while their disks are still served.
func (m *manager) retireLenders() error {
	var retiring errgroup.Group
	retiring.SetLimit(runtime.NumCPU())
	for e := range m.volumes.all() {
		if v := e.opened.Load(); v != nil {
			retiring.Go(func() error { v.lender.Retire(); return nil })
		}
	}
	return retiring.Wait()
}
