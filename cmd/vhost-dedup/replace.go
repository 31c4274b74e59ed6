package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/control"
)

// These commands take away what a name stood for.

func (a *app) deleteCommand() *cobra.Command {
	d := deletion{Deleted: []string{}, Missing: []string{}}
	cmd := &cobra.Command{
		Use:     "delete VOLUME...",
		Aliases: []string{"rm"},
		Short:   "Delete volumes",
		Long: `Delete volumes, and free the blocks that no other volume shares. If one of them
is in use, or without --if-exists does not exist, none is deleted. The owner's
copy of a migratable volume needs "volume end-migration" first. A former owner's
is kept until the new one has filled the volume in.`,
		Example: `  vhost-dedup volume delete web1
  vhost-dedup volume delete web1-monday web1-tuesday --if-exists`,
		RunE: func(cmd *cobra.Command, args []string) error {
			d.left = slices.Compact(slices.Sorted(slices.Values(args)))
			if err := a.with(cmd.Context(), func(c control.Client) error { return d.run(cmd.Context(), c) }); err != nil {
				return err
			}
			slices.Sort(d.Deleted)
			return show(a, d, func(io.Writer, deletion) error { return nil })
		},
	}
	cmd.Flags().BoolVar(&d.force, "force", false, "delete them even if a VM is using one or waiting for it, or its new owner has yet to fill it in")
	cmd.Flags().BoolVar(&d.ifExists, "if-exists", false, "pass over the names that no volume has")
	return a.withOperands(a.offerJSON(cmd))
}

// A deletion goes on from where it was if it is run again.
type deletion struct {
	Deleted []string `json:"deleted"`
	Missing []string `json:"missing"`

	left            []string
	force, ifExists bool
}

// passesOver reports whether an error only says that a name may be left out.
func (d *deletion) passesOver(name string, err error) bool {
	if !d.ifExists || fault.KindOf(err) != fault.NotFound {
		return false
	}
	d.Missing = append(d.Missing, name)
	return true
}

func (d *deletion) run(ctx context.Context, c control.Client) error {
	for i := 0; i < len(d.left); i++ {
		v, err := c.Volume(ctx, d.left[i])
		switch {
		case d.passesOver(d.left[i], err):
			d.left = slices.Delete(d.left, i, i+1)
			i--
		case err != nil:
			return err
		case (v.Attached || v.Waiting || v.Stale) && !d.force || v.MigratesAs != "" && !v.Stale:
			d.left[0], d.left[i] = d.left[i], d.left[0] // begin with one that is likely to be refused
		}
	}
	for ; len(d.left) > 0; d.left = d.left[1:] {
		name := d.left[0]
		_, err := control.DeleteVolume.Call(ctx, c, name, control.Options{Force: d.force})
		if err == nil {
			d.Deleted = append(d.Deleted, name)
			continue
		}
		// Another command may have been quicker, but it may also be a store that is not found.
		if _, gone := c.Volume(ctx, name); d.passesOver(name, gone) && fault.KindOf(err) == fault.NotFound {
			continue
		}
		if len(d.Deleted) > 0 {
			err = fmt.Errorf("deleted %s, but %w", strings.Join(d.Deleted, ", "), err)
		}
		return err
	}
	return nil
}

func (a *app) renameCommand() *cobra.Command {
	return a.withOperands(a.offerJSON(&cobra.Command{
		Use:   "rename VOLUME NAME",
		Short: "Give a volume another name",
		Long: `Give a volume another name. It keeps its serial and settings, but its socket is
named after it, so no VM may have it, and a VM's definition must follow.`,
		Example: "  vhost-dedup volume rename web1 shop",
		RunE: func(cmd *cobra.Command, args []string) error {
			v, err := ask(cmd.Context(), a.with, control.RenameVolume, args[0], control.Rename{To: args[1]})
			return a.showVolume("Renamed to", v, err)
		},
	}))
}

func (a *app) rollbackCommand() *cobra.Command {
	var to control.Rollback
	cmd := &cobra.Command{
		Use:   "rollback VOLUME SNAPSHOT",
		Short: "Take a volume back to a snapshot",
		Long: `Give a volume the content and size of one of its snapshots, in one step. All that
was written since is lost. The volume keeps its serial and settings, and every
snapshot stays. No VM may have the volume.`,
		Example: "  vhost-dedup volume rollback web1 web1-monday",
		RunE: func(cmd *cobra.Command, args []string) error {
			to.Snapshot = args[1]
			v, err := ask(cmd.Context(), a.with, control.RollBackVolume, args[0], to)
			return a.showVolume("Rolled back", v, err)
		},
	}
	cmd.Flags().BoolVar(&to.Force, "force", false, "take SNAPSHOT even if it is not a snapshot of VOLUME")
	return a.withOperands(a.offerJSON(cmd))
}
