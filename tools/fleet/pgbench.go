package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"vhost-dedup/internal/base/backoff"
	"vhost-dedup/internal/testkit/guest"
)

const (
	// pgbenchScale makes a table of 26 MiB, and pgbenchClients share its branches.
	pgbenchScale, pgbenchClients = 2, 2
	// coldAfter is a little more than the compactor waits after a write.
	coldAfter = 70 * time.Second

	asPostgres = "cd /; until pg_isready -q; do sleep 1; done; runuser -u postgres -- "
)

var transactionsDone = regexp.MustCompile(`transactions actually processed: (\d+)`)

// pgbench runs that in a real guest, and later scans its table from cold.
func (b *bench) pgbench(ctx context.Context) ([]row, error) {
	peerLoad, peerScan, err := b.runDatabase(ctx, cloneFleet.baseline)
	if err != nil {
		return nil, err
	}
	load, scan, err := b.runDatabase(ctx, defaults)
	if err != nil {
		return nil, err
	}
	return []row{
		valueRow("pgbench: transactions a second", peerLoad, load).atLeast(1),
		valueRow("pgbench: transactions for each second of disk time", perDiskSecond(peerLoad), perDiskSecond(load)).atLeast(1),
		diskTimeRow("A scan of its table, once the compactor has rested", 0.8, peerScan, scan),
	}, nil
}

func perDiskSecond(s sample) sample {
	return s.with(s.Value*s.Seconds/s.Disk.Busy.Seconds(), "transactions")
}

// A database is a guest on a clone.
type database struct {
	host    *testHost
	backend backend
	fleet   fleet
	vm      *guest.VM
}

func (b *bench) runDatabase(ctx context.Context, h backend) (load, scan sample, err error) {
	disks, err := guest.ServerDisks(ctx)
	if err != nil {
		return load, scan, err
	}
	ctx, cancel := context.WithTimeout(ctx, fleetLimit+b.commitTime)
	defer cancel()
	db := &database{backend: h, fleet: fleet{images: disks[:1], guests: 1}}
	err = b.onHDD(ctx, h.name, func(r *testHost) error {
		db.host = r
		return h.store(ctx, r, db.fleet)
	}, func(r *testHost) (err error) {
		if err := db.boot(ctx, fmt.Sprint("pgbench --quiet --initialize --scale ", pgbenchScale, "; "+asPostgres+"psql -c checkpoint; sync")); err != nil {
			return err
		}
		if load, err = db.load(ctx, b.commitTime); err != nil {
			return err
		}
		if err := db.coolDown(ctx); err != nil {
			return err
		}
		if err := db.boot(ctx, "psql -c 'select count(*) from pgbench_branches'; sync"); err != nil {
			return err
		}
		scan, err = r.measure(ctx, func() error {
			_, err := db.vm.Run(ctx, asPostgres+"psql -c 'select sum(abalance) from pgbench_accounts'")
			return err
		})
		return err
	})
	return load, scan, err
}

// boot starts the guest and runs a command. The disk stays slow, or the daemon would take it for one that does not seek.
func (db *database) boot(ctx context.Context, command string) error {
	vms, err := db.backend.boot(ctx, db.host, db.fleet, guest.Config{Firmware: guest.SeaBIOS, MemoryMiB: serverMiB})
	if err != nil {
		return err
	}
	db.vm = vms[0]
	_, err = db.vm.Run(ctx, asPostgres+command)
	return err
}

// load ends with a checkpoint, so that the table's writes count too.
func (db *database) load(ctx context.Context, d time.Duration) (sample, error) {
	var out string
	s, err := db.host.measure(ctx, func() (err error) {
		out, err = db.vm.Run(ctx, fmt.Sprintf("%spgbench --no-vacuum --protocol prepared --client %d --time %.0f; %[1]spsql -c checkpoint; sync",
			asPostgres, pgbenchClients, d.Seconds()))
		return err
	})
	if err != nil {
		return s, err
	}
	found := transactionsDone.FindStringSubmatch(out)
	if found == nil {
		return s, fmt.Errorf("pgbench gave no count of transactions:\n%s", out)
	}
	transactions, err := strconv.ParseFloat(found[1], 64)
	return s.with(transactions/s.Seconds, "transactions a second"), err
}

// coolDown stops the guest, lets the compactor do its work, and drops all caches. The
// vacuum comes first, or the scan would write.
func (db *database) coolDown(ctx context.Context) error {
	r := db.host
	_, err := db.vm.Run(ctx, asPostgres+"psql -c 'vacuum analyze'")
	err = errors.Join(err, db.vm.PowerOff(ctx))
	if err == nil && !db.backend.plain() {
		if err = backoff.Sleep(ctx, coldAfter); err == nil {
			err = r.awaitIdle(ctx, quietTime, idleLimit)
		}
	}
	if err != nil {
		return err
	}
	return r.dropCaches()
}
