package main

import (
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/tools/experiment"
)

// A fleet is some guests' disks, before they are stored in one way or another.
type fleet struct {
	images []string // one for each guest, or one that all are clones of
	guests int
}

func (f fleet) cloned() bool { return len(f.images) == 1 }

func guestName(i int) string { return fmt.Sprint("guest", i) }

// A host is a way to store and serve a fleet's disks.
type host struct {
	name string
	// qemuCache, if set, is the cache mode of plain QEMU on overlays or raw files.
	qemuCache string
	// Otherwise the daemon serves them.
	flags  []string
	agents bool
}

func (h host) plain() bool { return h.qemuCache != "" }

// store puts the fleet's disks on the rig's.
func (h host) store(ctx context.Context, r *rig, f fleet) error {
	put := func(name, image string) error {
		return experiment.Command(ctx, "qemu-img", "convert", "-f", "raw", image, r.file(name))
	}
	clone := func(name string) error {
		return experiment.Command(ctx, "qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", r.file("base"), r.file(name))
	}
	if !h.plain() {
		if err := r.newPool(ctx, h.flags...); err != nil {
			return err
		}
		put = func(name, image string) error {
			_, err := r.daemon.Run(ctx, "volume", "import", name, image)
			return err
		}
		clone = func(name string) error {
			_, err := r.daemon.Run(ctx, "volume", "clone", "base", name)
			return err
		}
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

// boot starts the daemon, if there is one, and then all guests at once.
func (h host) boot(ctx context.Context, r *rig, f fleet, config guest.Config) ([]*guest.VM, error) {
	if !h.plain() {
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
	err := together(ctx, f.guests, func(ctx context.Context, i int) (err error) {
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

func (h host) attach(ctx context.Context, r *rig, f fleet, name string, c *guest.Config) (err error) {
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

// together runs n calls of do at once.
func together(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for i := range n {
		group.Go(func() error { return do(ctx, i) })
	}
	return group.Wait()
}
