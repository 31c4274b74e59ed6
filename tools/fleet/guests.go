package main

import (
	"context"
	"fmt"
	"slices"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/rig"
)

// A fleet is some guests' disks, before they are stored in one way or another.
type fleet struct {
	images []string // one for each guest, or one that all are clones of
	guests int
}

func (f fleet) cloned() bool { return len(f.images) == 1 }

func guestName(i int) string { return fmt.Sprint("guest", i) }

// A backend is a way to store and serve a fleet's disks.
type backend struct {
	name string
	// qemuCache, if set, is the cache mode of plain QEMU on overlays or raw files.
	qemuCache string
	// Otherwise the daemon serves them.
	flags  []string
	agents bool
}

func (h backend) plain() bool { return h.qemuCache != "" }

// store puts the fleet's disks on r's: in its pool, if it has one already.
func (h backend) store(ctx context.Context, r *testHost, f fleet) error {
	put := func(name, image string) error {
		return rig.Command(ctx, "qemu-img", "convert", "-f", "raw", image, r.file(name))
	}
	clone := func(name string) error {
		return rig.Command(ctx, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", r.file("base"), r.file(name))
	}
	if !h.plain() {
		if r.daemon == nil {
			if err := r.newPool(ctx, h.flags...); err != nil {
				return err
			}
		}
		put = func(name, image string) error { return r.daemon.Volume(ctx, "import", name, image) }
		clone = func(name string) error { return r.daemon.Volume(ctx, "clone", "base", name) }
	}
	var err error
	if f.cloned() {
		err = put("base", f.images[0])
	}
	for i := 0; i < f.guests && err == nil; i++ {
		if f.cloned() {
			err = clone(guestName(i))
		} else {
			err = put(guestName(i), f.images[i])
		}
	}
	return err
}

// boot starts the daemon, if there is one that is stopped, and then all guests at once.
func (h backend) boot(ctx context.Context, r *testHost, f fleet, config guest.Config) ([]*guest.VM, error) {
	if !h.plain() && r.daemon.Process() == nil {
		if err := r.daemon.Start(ctx); err != nil {
			return nil, err
		}
	}
	configs := slices.Repeat([]guest.Config{config}, f.guests)
	for i := range configs {
		if err := h.attach(ctx, r, f, guestName(i), &configs[i]); err != nil {
			return nil, err
		}
	}
	vms := make([]*guest.VM, f.guests)
	err := rig.Together(ctx, f.guests, func(ctx context.Context, i int) (err error) {
		vms[i], err = r.Boot(ctx, configs[i])
		return err
	})
	for _, vm := range vms {
		if vm != nil {
			r.release = append(r.release, vm.Kill)
		}
	}
	return vms, err
}

func (h backend) attach(ctx context.Context, r *testHost, f fleet, name string, c *guest.Config) (err error) {
	if h.plain() {
		format := "raw"
		if f.cloned() {
			format = "qcow2"
		}
		c.Args = []string{
			"-drive", fmt.Sprintf("if=none,id=disk,format=%s,cache=%s,file=%s", format, h.qemuCache, r.file(name)),
			"-device", "virtio-blk-pci,drive=disk",
		}
		return nil
	}
	c.Disks = []string{r.daemon.Socket(name)}
	if h.agents {
		c.Vsock, err = r.daemon.StartBridge(ctx, name)
	}
	return err
}
