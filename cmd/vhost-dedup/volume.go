package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
	"vhost-dedup/virtio/blk"
)

func (a *app) volumeCommand() *cobra.Command {
	return commandGroup(&cobra.Command{
		Use:   "volume",
		Short: "Create, copy, change and delete volumes",
		Long:  "Manage the pool's volumes. Every command works with the daemon running or stopped.",
		Example: `  vhost-dedup volume create data 100G
  vhost-dedup volume list`,
	},
		a.createCommand(), a.listCommand(), a.infoCommand(), a.deleteCommand(), a.renameCommand(), a.resizeCommand(), a.setCommand(),
		a.cloneCommand(), a.snapshotCommand(), a.rollbackCommand(), a.importCommand(), a.exportCommand(),
		a.pushCommand(), a.pullCommand(), a.sendCommand(), a.receiveCommand(), a.takeOverCommand(), a.endMigrationCommand())
}

const privateUsage = "neither lend this volume's pages to other VMs nor borrow theirs"

// showVolume ends a command that made or changed a volume.
func (a *app) showVolume(verb string, v control.Volume, err error) error {
	if err != nil {
		return err
	}
	noteVMs(v)
	return show(a, v, func(w io.Writer, v control.Volume) error { return writeVolume(w, verb, v) })
}

// showVolumes is showVolume for several.
func (a *app) showVolumes(verb string, volumes []control.Volume) error {
	for _, v := range volumes {
		noteVMs(v)
	}
	return show(a, volumes, func(w io.Writer, volumes []control.Volume) (err error) {
		for _, v := range volumes {
			err = cmp.Or(err, writeVolume(w, verb, v))
		}
		return err
	})
}

func noteUnserved(v control.Volume) {
	if v.Unserved != "" {
		notef("the daemon has no socket for volume %q yet: %s", v.Name, v.Unserved)
	}
}

func noteVMs(v control.Volume) {
	noteUnserved(v)
	if v.SizePending {
		notef("the guest could not be told, and keeps the old size until its VM is running and connected; it is told then")
	}
	if v.RefusesVM {
		notef("a VM still holds an earlier volume named %q, and is kept off this one until it is restarted", v.Name)
	}
}

func writeVolume(w io.Writer, verb string, v control.Volume) error {
	_, err := fmt.Fprintf(w, "%s %s (%s), socket %s\n", verb, v.Name, size.Format(v.Size), v.Socket)
	return err
}

func parseVolumeSize(text string) (int64, error) {
	bytes, err := size.Parse(text)
	if err == nil && (bytes == 0 || bytes%blk.SectorSize != 0) {
		err = fault.Invalid.Errorf("size %s is not a positive multiple of 512 bytes; add a unit, as in 512M or 10G", text)
	}
	return bytes, err
}

// sectorSizeFlag stays 0 unless it is given.
type sectorSizeFlag int64

func (f *sectorSizeFlag) Set(text string) error {
	bytes, err := size.Parse(text)
	if err != nil || bytes != control.DefaultSectorSize && bytes != control.BlockSize {
		return errors.New("give 512 or 4096")
	}
	*f = sectorSizeFlag(bytes)
	return nil
}

func (f *sectorSizeFlag) String() string { return strconv.FormatInt(int64(*f), 10) }

func (*sectorSizeFlag) Type() string { return "BYTES" }

// addSectorSizeFlag leaves bytes alone unless the flag is given.
func addSectorSizeFlag(cmd *cobra.Command, bytes *int64) {
	cmd.Flags().Var((*sectorSizeFlag)(bytes), "sector-size", "the sectors that the guest sees: 512 or 4096 (default: an image's own, or 512)")
	offerChoices(cmd, "sector-size", "512", "4096")
}

func (a *app) createCommand() *cobra.Command {
	var spec control.Spec
	cmd := &cobra.Command{
		Use:   "create NAME SIZE",
		Short: "Create an empty volume",
		Long: `Create a thin volume, which takes space only for what is written to it.
Units are powers of 1024, as for qemu-img: 10G, 10GiB and 10gb are the same size.`,
		Example: `  vhost-dedup volume create data 100G
  vhost-dedup volume create secrets 1.5T --private`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			spec.Name = args[0]
			if spec.Size, err = parseVolumeSize(args[1]); err != nil {
				return err
			}
			v, err := ask(cmd.Context(), a.withNew, control.CreateVolume, "", spec)
			return a.showVolume("Created", v, err)
		},
	}
	cmd.Flags().BoolVar(&spec.Private, "private", false, privateUsage)
	addSectorSizeFlag(cmd, &spec.SectorSize)
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) cloneCommand() *cobra.Command {
	var private bool
	cmd := &cobra.Command{
		Use:   "clone VOLUME NAME...",
		Short: "Make writable copies of a volume",
		Long: `Make a writable copy that shares all its blocks with VOLUME. If a guest is using
VOLUME, the copy holds what a power cut at that moment might have left.

Several are made 32 at a time, each such group at one instant, all or none.`,
		Example: `  vhost-dedup volume clone debian web1
  vhost-dedup volume clone debian web2 web3 web4`,
		RunE: func(cmd *cobra.Command, args []string) error {
			var specs []control.Spec
			given := map[string]bool{}
			for _, name := range args[1:] {
				if given[name] {
					return usageErrorf(cmd, "the name %q is given twice", name)
				}
				given[name], specs = true, append(specs, control.Spec{Source: args[0], Name: name, Private: private})
			}
			if len(specs) == 1 {
				v, err := ask(cmd.Context(), a.with, control.CreateVolume, "", specs[0])
				return a.showVolume("Created", v, err)
			}
			return a.cloneSeveral(cmd.Context(), specs)
		},
	}
	cmd.Flags().BoolVar(&private, "private", false, privateUsage+" (default: as VOLUME)")
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) cloneSeveral(ctx context.Context, specs []control.Spec) error {
	var made []control.Volume
	err := a.with(ctx, func(c control.Client) error {
		for group := range slices.Chunk(specs[len(made):], dedup.MaxCopies) {
			some, err := control.CopyVolumes.Call(ctx, c, "", group)
			if err != nil {
				return err
			}
			made = append(made, some...)
		}
		return nil
	})
	switch {
	case err == nil:
		return a.showVolumes("Created", made)
	case len(made) > 0:
		return fmt.Errorf("the first %d clones were made, up to %q, but then: %w", len(made), made[len(made)-1].Name, err)
	}
	return err
}

func (a *app) resizeCommand() *cobra.Command {
	var change control.Change
	cmd := &cobra.Command{
		Use:   "resize VOLUME SIZE",
		Short: "Change a volume's size",
		Long: `Set a volume's size, or with +SIZE add to it. A running guest sees the new size
at once; its partitions and filesystems are its own to grow. If the guest cannot
be told now, the command says so, and it is told at the next chance.`,
		Example: `  vhost-dedup volume resize data 200G
  vhost-dedup volume resize data +50G`,
		RunE: func(cmd *cobra.Command, args []string) error {
			text, relative := strings.CutPrefix(args[1], "+")
			bytes, err := parseVolumeSize(text)
			if err != nil {
				return err
			}
			var v control.Volume
			err = a.with(cmd.Context(), func(c control.Client) (err error) {
				change.Size = new(bytes)
				if relative {
					if v, err = c.Volume(cmd.Context(), args[0]); err != nil {
						return err
					}
					*change.Size += min(v.Size, math.MaxInt64-bytes) // the pool refuses what is too large
				}
				v, err = control.UpdateVolume.Call(cmd.Context(), c, args[0], change)
				return err
			})
			if err == nil && v.NBDConnections > 0 {
				notef("NBD cannot tell a client of a new size; each keeps the old one until it opens the volume again")
			}
			return a.showVolume("Resized", v, err)
		},
	}
	cmd.Flags().BoolVar(&change.Force, "force", false, "allow shrinking, which destroys the data beyond the new end")
	return a.withOperands(a.offerJSON(cmd))
}
