package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/store"
)

func (a *app) storeCommand() *cobra.Command {
	return commandGroup(&cobra.Command{
		Use:   "store",
		Short: "Look after a store that hosts push to and pull from",
		Long: `A store keeps versions of volumes for many hosts, deduplicated, compressed and
encrypted, in a directory or on S3. Only "refresh" needs a pool.

For S3, set AWS_ENDPOINT_URL, and either AWS_ACCESS_KEY_ID and
AWS_SECRET_ACCESS_KEY or a profile in ~/.aws/credentials.`,
		Example: `  vhost-dedup store init --store s3://backups/vms --store-key-file store.key
  vhost-dedup store list --store s3://backups/vms --store-key-file store.key`,
	},
		a.storeInitCommand(), a.storeListCommand(), a.storeCheckCommand(), a.forgetCommand(), a.pruneCommand(),
		a.pinsCommand(), a.unpinCommand(), a.refreshCommand())
}

// showReadable shows what a listing could read, and returns its damage.
func showReadable(err error, show func() error) error {
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	return cmp.Or(show(), err)
}

func (a *app) storeListCommand() *cobra.Command {
	return a.withStoreFlags(a.offerJSON(&cobra.Command{
		Use:     "list [STORED-NAME]",
		Aliases: []string{"ls"},
		Short:   "List the versions in the store",
		Long:    "List the versions of all names, or of one, with what each added to the store.",
		Example: `  vhost-dedup store list
  vhost-dedup store list web1 --json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.inStore(cmd, func(ctx context.Context, s *store.Store) error {
				found, err := s.List(ctx, cmp.Or(args...))
				if err == nil && len(found) == 0 && len(args) > 0 {
					return fmt.Errorf("%q: %w", args[0], store.ErrNotFound)
				}
				versions := []control.Version{}
				for _, v := range found {
					versions = append(versions, daemon.DescribeVersion(v))
				}
				return showReadable(err, func() error { return show(a, versions, report.Versions) })
			})
		},
	}))
}

func (a *app) storeCheckCommand() *cobra.Command {
	var options store.CheckOptions
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Verify the store",
		Long: `Verify the store while others use it, and name each damaged object with the
versions that it harms. Later pushes send those blocks again. The exit code is 6
if anything is damaged.`,
		Example: `  vhost-dedup store check
  vhost-dedup store check --data`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			var found store.CheckReport
			err := a.inStore(cmd, func(ctx context.Context, s *store.Store) (err error) {
				progress := report.NewProgress(os.Stderr, "Checking")
				defer progress.Close()
				options.Progress = func(done, total int) { progress.Set(int64(done), int64(total)) }
				found, err = s.Check(ctx, options)
				return err
			})
			if err != nil {
				return err
			}
			if found.MarkErr != nil {
				notef("warning: later pushes will not know what this check found, since it cannot write to the store: %v", found.MarkErr)
			}
			if err := show(a, storeFindings(found), report.StoreChecked); err != nil || len(found.Problems) == 0 {
				return err
			}
			return fault.Damaged.Errorf("the store is damaged; push the harmed volumes again; once that has succeeded, forget the named versions that you no longer need (\"volume pull --salvage\" still restores the rest of them); restore other objects from a copy of the store, or for ownership records see guide/failed-moves.md in the manual")
		},
	}
	cmd.Flags().BoolVar(&options.Data, "data", false, "also download and verify every block")
	return a.withStoreFlags(a.offerJSON(cmd))
}

func storeFindings(r store.CheckReport) report.StoreFindings {
	f := report.StoreFindings{
		Clean: len(r.Problems) == 0, Versions: r.Versions, Pins: r.Pins, Packs: r.Packs, StoredBytes: r.StoredBytes, Problems: []report.StoreProblem{},
	}
	for _, p := range r.Problems {
		harms := spell(p.Versions)
		for _, id := range p.Pins {
			harms = append(harms, "pin "+string(id))
		}
		f.Problems = append(f.Problems, report.StoreProblem{Object: p.Object, Cause: p.Cause, Harms: harms})
	}
	return f
}

func spell(refs []store.Ref) []string {
	names := []string{}
	for _, r := range refs {
		names = append(names, r.String())
	}
	return names
}

func (a *app) forgetCommand() *cobra.Command {
	var keep uint16
	var force, together bool
	cmd := &cobra.Command{
		Use:   "forget NAME[@VERSION]",
		Short: "Remove versions from the store",
		Long: `Remove one version, or all versions of a name, or with --keep-last all but its
newest. If several volumes were pushed under the name, that keeps the newest of each.
This cannot be undone. Their space is freed by the next prune, and lazy volumes that
read from them go on working.`,
		Example: `  vhost-dedup store forget web1@3
  vhost-dedup store forget web1 --keep-last 7
  vhost-dedup store forget web1`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := store.ParseRef(args[0])
			switch byPolicy := cmd.Flags().Changed("keep-last"); {
			case err != nil:
				return advice.Store(err)
			case ownership.Reserves(ref.Name) && !force:
				return fault.Conflict.Errorf("%s belongs to a migratable volume, and may be its only copy; if it is no longer migratable, add --force", ref.Name)
			case byPolicy && ref.Number != 0:
				return usageErrorf(cmd, "--keep-last takes a name without a version")
			case together && !byPolicy:
				return usageErrorf(cmd, "--across-volumes goes with --keep-last")
			case byPolicy && keep == 0: // a script's unset variable should not empty the store
				return usageErrorf(cmd, "--keep-last takes at least 1; leave it out to forget all versions")
			}
			return a.inStore(cmd, func(ctx context.Context, s *store.Store) (err error) {
				gone := []store.Ref{ref}
				switch {
				case ref.Number != 0:
					err = s.Forget(ctx, ref)
				case together:
					gone, err = s.KeepLastOfAll(ctx, ref.Name, int(keep))
				default:
					gone, err = s.KeepLast(ctx, ref.Name, int(keep))
				}
				if err != nil {
					return err
				}
				if keep > 0 && !together {
					noteMixedVolumes(ctx, s, ref.Name)
				}
				return show(a, spell(gone), report.Forgotten)
			})
		},
	}
	cmd.Flags().Uint16Var(&keep, "keep-last", 0, "keep the newest `N` versions")
	cmd.Flags().BoolVar(&together, "across-volumes", false, "count the versions of all volumes under the name together, as for one that is made anew for each push")
	cmd.Flags().BoolVar(&force, "force", false, "also if a migration may need them")
	return a.withStoreFlags(a.offerJSON(cmd))
}

// noteMixedVolumes says why more versions are left than were asked for.
func noteMixedVolumes(ctx context.Context, s *store.Store, name string) {
	left, _ := s.List(ctx, name) // the forgetting is done
	if groups := store.BySource(left); len(groups) > 1 {
		notef(`%q has backups of %d volumes, and each keeps its newest; "vhost-dedup store list %[1]s" tells them apart, and --across-volumes counts them together`, name, len(groups))
	}
}

func (a *app) pinsCommand() *cobra.Command {
	return a.withStoreFlags(a.offerJSON(&cobra.Command{
		Use:   "pins",
		Short: "List the versions that pools are reading from",
		Long: `List the pins. Each keeps a version's data for a pool that is pulling it or has a
lazy volume of it, and goes by itself when that pool needs it no more.`,
		Example: "  vhost-dedup store pins",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.inStore(cmd, func(ctx context.Context, s *store.Store) error {
				found, err := s.Pins(ctx)
				pins := []report.Pin{}
				for _, p := range found {
					pins = append(pins, report.Pin{ID: string(p.ID), Version: p.Version.Ref.String(), Holder: p.Holder, Created: p.Created})
				}
				return showReadable(err, func() error { return show(a, pins, report.Pins) })
			})
		},
	}))
}

func (a *app) unpinCommand() *cobra.Command {
	return a.withStoreFlags(&cobra.Command{
		Use:   "unpin PIN",
		Short: "Release the pin of a pool that is gone",
		Long: `Release a pin whose pool is gone for good. If that pool does come back after the
version is forgotten, its lazy volumes have lost all that they had yet to fetch.`,
		Example: "  vhost-dedup store unpin 5d41402abc4b2a76b9719d911017c592",
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.inStore(cmd, func(ctx context.Context, s *store.Store) error {
				if _, err := s.FindPin(ctx, store.ID(args[0])); errors.Is(err, store.ErrNotFound) {
					return fault.NotFound.Errorf(`there is no pin %s; "vhost-dedup store pins" lists them`, args[0])
				} else if err != nil && !errors.Is(err, store.ErrDamaged) {
					return err
				}
				return s.Unpin(ctx, store.ID(args[0]))
			})
		},
	})
}

func (a *app) refreshCommand() *cobra.Command {
	return a.withStoreFlags(&cobra.Command{
		Use:   "refresh",
		Short: "Give the pool a store's new credentials or address",
		Long: `Replace the address and credentials that the pool keeps for its lazy volumes and
its scrubs. Every push and pull does that too, but takes no new address while the
old one is in use.`,
		Example: "  vhost-dedup store refresh",
		RunE: func(cmd *cobra.Command, _ []string) error {
			access, err := a.storeAccess(cmd)
			if err != nil {
				return err
			}
			_, err = ask(cmd.Context(), a.with, control.RefreshStore, "", control.Refresh{Access: access.Export()})
			if err == nil {
				_, err = fmt.Printf("The pool now uses %s, with these credentials.\n", access)
			}
			return err
		},
	})
}
