package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/control"
)

// These commands take away what a name stood for.

func (a *app) deleteCommand() *cobra.Command {
	var force bool
	cmd := &cobra.Command{
		Use:     "delete VOLUME...",
		Aliases: []string{"rm"},
		Short:   "Delete volumes",
		Long: `Delete volumes, and free the blocks that no other volume shares. If one of them
does not exist or is in use, none is deleted. The owner's copy of a migratable
volume needs "volume end-migration" first. A former owner's is kept until the new
one has filled the volume in.`,
		Example: `  vhost-dedup volume delete web1
  vhost-dedup volume delete web1-monday web1-tuesday`,
		RunE: func(cmd *cobra.Command, args []string) error {
			left := slices.Compact(slices.Sorted(slices.Values(args)))
			return a.with(cmd.Context(), func(c control.Client) (err error) {
				left, err = deleteAll(cmd.Context(), c, left, force)
				return err
			})
		},
	}
	cmd.Flags().BoolVar(&force, "force", false, "delete them even if a VM is using one or waiting for it, or its new owner has yet to fill it in")
	return a.withOperands(cmd)
}

// deleteAll returns the names that are left, in case it must be called again.
func deleteAll(ctx context.Context, c control.Client, names []string, force bool) (left []string, err error) {
	for i, name := range names {
		v, err := c.Volume(ctx, name)
		if err != nil {
			return names, err
		}
		// Begin with one that is likely to be refused.
		if (v.Attached || v.Waiting || v.Stale) && !force || v.MigratesAs != "" && !v.Stale {
			names[0], names[i] = names[i], names[0]
		}
	}
	for i, name := range names {
		if _, err := control.DeleteVolume.Call(ctx, c, name, control.Options{Force: force}); err != nil {
			if i > 0 {
				err = fmt.Errorf("deleted %s, but %w", strings.Join(names[:i], ", "), err)
			}
			return names[i:], err
		}
	}
	return nil, nil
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
