package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/qemu"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/size"
)

// vmFlags are the flags of qemu-args.
type vmFlags struct {
	ram           size.Flag
	noRAM         bool
	vsock, bridge string
	cid           uint32
	binary        string
	libvirt, nbd  bool
	diskTarget    string
}

func (a *app) qemuArgsCommand() *cobra.Command {
	f := vmFlags{ram: 2 << 30}
	cmd := &cobra.Command{
		Use:   "qemu-args VOLUME...",
		Short: "Print what QEMU or libvirt needs to use some volumes",
		Long: `Print QEMU's arguments for one VM: shared RAM, a disk for each volume that
reconnects when the daemon restarts, and a vsock device for the guest's agent.

--vsock chooses that device:
  auto    the bridge if it is running, and otherwise none
  bridge  "vhost-dedup vsock-bridge", which must start before QEMU does
  host    the host's /dev/vhost-vsock; needs --cid, and "serve --vsock-port 7412"
  none    no agent; the daemon infers what the guest caches from its I/O

QEMU cannot save or migrate a VM while it has the bridge's device: see "detach".

With --nbd the disks go over NBD. The guest then needs no shared RAM, so KSM can
merge it. It borrows from other guests, but lends nothing and has no agent.`,
		Example: `  qemu-system-x86_64 -accel kvm $(vhost-dedup qemu-args web1 --ram 4G)
  vhost-dedup qemu-args web1 data --vsock host --cid 42
  vhost-dedup qemu-args web1 --libvirt > web1.xml
  vhost-dedup qemu-args web1 --nbd
  vhost-dedup qemu-args data --libvirt-disk vdb > data.xml`,
		RunE: func(cmd *cobra.Command, names []string) error {
			if cmd.Flags().Changed("libvirt-disk") {
				return a.printDisk(cmd, names, f)
			}
			if err := f.check(cmd, names); err != nil {
				return err
			}
			vm, err := a.describeVM(cmd.Context(), f, names)
			if err != nil {
				return err
			}
			if f.libvirt {
				vm.RawDisks = f.nbd && !libvirtReconnectsNBD(cmd.Context())
				return printDomain(a, vm)
			}
			if f.nbd { // every QEMU spells these alike
				return printArgs(a, vm.Args(qemu.Latest))
			}
			version, err := qemu.VersionOf(cmd.Context(), f.binary)
			if err != nil {
				version = qemu.Latest
				notef("%v; these arguments are for QEMU 9.2 and later, unless you name yours with --qemu", err)
			}
			return printArgs(a, vm.Args(version))
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.Var(&f.ram, "ram", "the VM's memory; give QEMU no -m of your own")
	flags.BoolVar(&f.noRAM, "no-ram", false, "leave out the memory, for a VM that already has shared RAM")
	flags.StringVar(&f.vsock, "vsock", "auto", "`KIND` of vsock device: auto, bridge, host or none")
	flags.StringVar(&f.bridge, "bridge-socket", "", "`PATH` of a bridge that was started with --socket")
	flags.Uint32Var(&f.cid, "cid", 0, "for --vsock host, an address `N` that no other VM on this host has")
	flags.StringVar(&f.binary, "qemu", "qemu-system-"+qemu.Architecture(), "the `PROGRAM` whose spelling to use")
	flags.BoolVar(&f.nbd, "nbd", false, "give the VM its disks over NBD, which needs no shared RAM")
	flags.BoolVar(&f.libvirt, "libvirt", false, "print a libvirt domain instead")
	flags.StringVar(&f.diskTarget, "libvirt-disk", "", "print only a disk called `TARGET`, such as vdb, for \"virsh attach-device\" and \"detach-device\"")
	offerChoices(cmd, "vsock", vsockKinds...)
	return a.withOperands(a.offerJSON(cmd))
}

var vsockKinds = []string{"auto", "bridge", "host", "none"}

func (f *vmFlags) check(cmd *cobra.Command, names []string) error {
	const mib = 1 << 20
	switch {
	case len(slices.Compact(slices.Sorted(slices.Values(names)))) < len(names):
		return usageErrorf(cmd, "a volume can be given to a VM only once")
	case !slices.Contains(vsockKinds, f.vsock):
		return usageErrorf(cmd, "--vsock %q is none of %s", f.vsock, strings.Join(vsockKinds, ", "))
	case f.nbd && (f.vsock != "auto" && f.vsock != "none" || f.bridge != ""):
		return usageErrorf(cmd, "a guest on NBD lends nothing, so its agent has no use; leave out --vsock and --bridge-socket")
	case f.noRAM && f.libvirt:
		return usageErrorf(cmd, "a libvirt domain needs memory; leave out --no-ram")
	case f.ram < mib:
		return usageErrorf(cmd, "--ram %s is in bytes; add a unit, as in 512M or 4G", &f.ram)
	case f.vsock == "host":
		if err := checkCID(cmd, f.cid); err != nil {
			return err
		}
	case f.cid != 0:
		return usageErrorf(cmd, "--cid goes with --vsock host")
	}
	if f.nbd {
		f.vsock = "none"
	}
	f.ram -= f.ram % mib // QEMU takes only whole pages
	if f.noRAM {
		f.ram = 0
	}
	return makeAbsolute(&f.bridge)
}

// describeVM also notes what would keep the VM from starting.
func (a *app) describeVM(ctx context.Context, f vmFlags, names []string) (qemu.VM, error) {
	vm, volumes := qemu.VM{RAM: int64(f.ram)}, make([]control.Volume, len(names))
	err := a.with(ctx, func(c control.Client) error {
		for i, name := range names {
			v, err := c.Volume(ctx, name)
			if err != nil {
				return err
			}
			if f.nbd && (v.Attached || v.Waiting) && !v.ReadOnly {
				notef("volume %q is already in use; to run a second VM, clone it", name)
			} else if !f.nbd && (v.Attached || v.Waiting) {
				notef("volume %q is already in use; to run a second VM, clone it, and to migrate this one, give QEMU -incoming", name)
			}
			noteUnserved(v)
			if v.Stale {
				notef("volume %q is a stale copy, which cannot boot; give QEMU -incoming, or run \"vhost-dedup volume take-over %[1]s\"", name)
			}
			if i == 0 && v.SectorSize > control.DefaultSectorSize {
				notef("volume %q has 4 KiB sectors, and SeaBIOS, QEMU's usual firmware, cannot boot from those; use UEFI (OVMF)", name)
			}
			volumes[i] = v
		}
		return nil
	})
	if err != nil {
		return vm, err
	}
	place, daemon, err := a.layout()
	if err != nil {
		return vm, err
	}
	for _, v := range volumes {
		vm.Disks = append(vm.Disks, f.disk(v, place))
	}
	if !daemon.Alive {
		notef("the daemon is not running; start \"vhost-dedup serve\" before QEMU")
	}
	bridge := cmp.Or(f.bridge, findBridge(place, names[0]))
	switch {
	case f.vsock == "none":
	case f.vsock == "host":
		vm.HostCID = f.cid
		if place.VsockPort == 0 {
			notef("the agent cannot reach the daemon until that runs with --vsock-port 7412")
		}
	case layout.Listening(bridge):
		vm.Bridge = bridge
	case f.vsock == "bridge":
		vm.Bridge = bridge
		notef("QEMU will not start until \"vhost-dedup vsock-bridge %s\" is running", names[0])
	default:
		notef("left out vsock, so the VM runs without its agent; to have one, start \"vhost-dedup vsock-bridge\" first")
	}
	switch {
	case vm.Bridge == "":
	case f.libvirt:
		notef("QEMU cannot save or migrate a domain that has the bridge's device; for one that it can, use --vsock host or none, and see guide/moving-vms.md in the manual")
	default:
		notef("QEMU cannot save or migrate a VM while it has the bridge's device; run \"vhost-dedup detach --bridge\" first, and see guide/moving-vms.md in the manual")
	}
	return vm, layout.CheckSocketPath(vm.Bridge)
}

func (f *vmFlags) disk(v control.Volume, place layout.Layout) qemu.Disk {
	if !f.nbd {
		return qemu.Disk{Name: v.Name, Socket: v.Socket}
	}
	return qemu.Disk{Name: v.Name, Socket: place.NBD(), NBD: &qemu.NBD{
		Serial: v.Serial, ReadOnly: v.ReadOnly, SectorSize: v.SectorSize, DiscardGranularity: v.DiscardGranularity,
	}}
}

// libvirtReconnectsNBD takes a libvirt that cannot be asked for a recent one, and says so.
func libvirtReconnectsNBD(ctx context.Context) bool {
	version, err := qemu.LibvirtVersion(ctx)
	if err != nil {
		notef("%v; this is for libvirt 9.2 and later, and under an earlier one a restart of the daemon would give the guest I/O errors", err)
	}
	return err != nil || version.ReconnectsNBD()
}

// findBridge prefers the bridge of the VM whose first disk is volume to the shared one.
func findBridge(place layout.Layout, volume string) string {
	own, shared := place.Bridge(volume), place.Bridge("")
	if !layout.Listening(own) && layout.Listening(shared) {
		return shared
	}
	return own
}

func printArgs(a *app, args []string) error {
	type output struct {
		Args []string `json:"args"`
	}
	return show(a, output{args}, func(w io.Writer, o output) error {
		line, quoted := qemu.ShellLine(o.Args)
		if quoted {
			notef("a path here needs quotes, which $(...) does not honour; paste the line, or put eval before the command")
		}
		_, err := fmt.Fprintln(w, line)
		return err
	})
}

func printDomain(a *app, vm qemu.VM) error {
	if vm.RawDisks && len(vm.Disks) > qemu.MaxRawDisks {
		return fault.Invalid.Errorf("before libvirt 9.2, a domain can have %d disks over NBD; leave out --nbd, or some volumes", qemu.MaxRawDisks)
	}
	if vm.RawDisks {
		notef("before 9.2, libvirt cannot have an NBD disk reconnect, so the domain has its disks as QEMU's arguments, and virsh does not list them")
	}
	var domain strings.Builder
	if err := vm.WriteDomain(&domain); err != nil {
		return err
	}
	return printXML(a, domain.String())
}

// printDisk has no default for target: libvirt detaches by that name alone, so a
// guess could pull out another disk.
func (a *app) printDisk(cmd *cobra.Command, names []string, f vmFlags) error {
	target := f.diskTarget
	var ofTheVM string
	cmd.Flags().Visit(func(flag *pflag.Flag) {
		if !slices.Contains([]string{"libvirt-disk", "libvirt", "nbd", "json", "pool"}, flag.Name) {
			ofTheVM = flag.Name
		}
	})
	switch {
	case !qemu.IsTarget(target):
		return usageErrorf(cmd, "--libvirt-disk takes the disk's name in the domain, such as vdb, and not %q", target)
	case len(names) > 1:
		return usageErrorf(cmd, "virsh attaches one disk at a time; name one volume")
	case ofTheVM != "":
		return usageErrorf(cmd, "--%s is for a whole VM; leave it out with --libvirt-disk", ofTheVM)
	case f.nbd && !libvirtReconnectsNBD(cmd.Context()):
		return fault.Invalid.Errorf("before 9.2, libvirt cannot have an NBD disk reconnect, so a restart of the daemon would give the guest I/O errors; print the whole domain with --libvirt")
	}
	v, err := a.volume(cmd.Context(), names[0])
	if err != nil {
		return err
	}
	place, daemon, err := a.layout()
	if err != nil {
		return err
	}
	if !daemon.Alive {
		notef("the daemon is not running; start \"vhost-dedup serve\" before you attach the disk")
	}
	return printXML(a, f.disk(v, place).XML(target)+"\n")
}

func printXML(a *app, xml string) error {
	type output struct {
		XML string `json:"xml"`
	}
	return show(a, output{xml}, func(w io.Writer, o output) error {
		_, err := io.WriteString(w, o.XML)
		return err
	})
}
