package main

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
)

func (a *app) compactCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compact [VOLUME]",
		Short: "Defragment and compress now",
		Long: `Do at once what the daemon does by itself in time: lay a volume out in order, and
compress it unless the daemon has --compression off. Without a VOLUME, take them
all, and then empty the half-used parts of the data.

Guests keep running, but share the disk with it. What is done stays done if it
is interrupted.`,
		Example: `  vhost-dedup compact
  vhost-dedup compact web1 --json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name, job := cmd.Context(), "", "Compacting"
			if len(args) > 0 {
				name, job = args[0], "Compacting "+args[0]
			}
			did, err := await(ctx, a.with, job, control.Compact, name, control.None{})
			if err != nil {
				return err
			}
			return show(a, did, report.Compaction)
		},
	}
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) moveDataCommand() *cobra.Command {
	var move control.Move
	cmd := &cobra.Command{
		Use:   "move-data PATH",
		Short: "Move the data to another file or device",
		Long: `Copy the pool's data to a file or block device while guests run, verify it there,
and switch to it. Until then nothing changes, however the command ends. A file
that the pool had grown is then deleted.

A PATH that is absent or empty becomes a file that grows; any other keeps its size.`,
		Example: `  vhost-dedup move-data /dev/disk/by-id/ata-ST4000NM0035_ZC10A1B2
  vhost-dedup move-data /srv/big/pool.data`,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if args[0] == "" {
				return usageErrorf(cmd, "PATH is empty")
			}
			// A directory that is absent or not mounted would become a file on another disk.
			if strings.HasSuffix(args[0], "/") {
				return usageErrorf(cmd, "%s names a directory; name a file in it", args[0])
			}
			if move.Path, err = filepath.Abs(args[0]); err != nil {
				return err
			}
			if info, err := os.Stat(move.Path); err != nil || info.Mode().IsRegular() {
				move.Directory = control.DirectoryID(filepath.Dir(move.Path))
			}
			did, err := await(cmd.Context(), a.with, "Moving", control.MoveData, "", move)
			if err != nil {
				return err
			}
			if _, latest, _ := a.layout(); latest.Proven.Data != "" && latest.Proven.Data != did.To {
				notef("the daemon was last started with --data %s; remove that setting, or correct it", latest.Proven.Data)
			}
			return show(a, did, report.Moved)
		},
	}
	cmd.Flags().BoolVar(&move.Force, "force", false, "use PATH even if it holds something else, destroying that")
	cmd.Flags().BoolVar(&move.Salvage, "salvage", false, "go on past blocks that cannot be read, which are damaged from then on")
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) scrubCommand() *cobra.Command {
	return a.withOperands(a.offerJSON(&cobra.Command{
		Use:   "scrub",
		Short: "Verify all data while guests run",
		Long: `Read all data and metadata from the disk and verify it, giving way to guests.
Repair what a guest's RAM, a cache or a store still holds, and name the volumes and
ranges that stay damaged. The exit code is 6 if anything is left wrong.`,
		Example: `  vhost-dedup scrub
  vhost-dedup scrub --json`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			found, err := await(cmd.Context(), a.with, "Scrubbing", control.ScrubPool, "", control.None{})
			if err != nil {
				return err
			}
			return a.showFindings(found, false)
		},
	}))
}

// showFindings ends a check or a scrub.
func (a *app) showFindings(found control.Findings, triedRepair bool) error {
	switch err := show(a, found, report.Findings); {
	case err != nil || found.Clean:
		return err
	case len(found.UnreachableStores) > 0:
		return fault.Damaged.Errorf("the pool is damaged, and %s could not be asked for copies; scrub again once that store answers", strings.Join(found.UnreachableStores, ", "))
	case len(found.Problems) > 0 && !triedRepair:
		return fault.Damaged.Errorf("the pool is damaged; with the daemon stopped, \"vhost-dedup check --repair\" rebuilds what can be derived")
	case len(found.Problems)+len(found.Damaged) == 0:
		return fault.Damaged.Errorf("the pool can be served again, but has lost what is named above; restore that from a backup")
	default:
		return fault.Damaged.Errorf("the pool is damaged; write the named ranges again from a backup, or import the image that they came from")
	}
}

func (a *app) checkCommand() *cobra.Command {
	var options dedup.CheckOptions
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Verify the pool",
		Long: `Verify the volumes' maps and the reference counts, and name the volumes and ranges
that are damaged. Stop the daemon first; its guests pause until it is back.
A repair takes what it cannot rebuild from the volumes' backups.
The exit code is 6 if anything is left wrong, or was lost.`,
		Example: `  vhost-dedup check
  vhost-dedup check --data
  vhost-dedup check --repair`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			progress := report.NewProgress(os.Stderr, "Checking")
			options.Progress = progress.Set
			var found control.Findings
			err := a.asOwner(func(access daemon.Access) (err error) {
				found, err = access.Check(cmd.Context(), options)
				return err
			})
			progress.Close()
			if err != nil {
				return err
			}
			return a.showFindings(found, options.Repair)
		},
	}
	cmd.Flags().BoolVar(&options.Data, "data", false, "also read every stored block and verify its checksum")
	cmd.Flags().BoolVar(&options.Repair, "repair", false, "rebuild what can be derived from the rest")
	return a.withOperands(a.offerJSON(cmd))
}
