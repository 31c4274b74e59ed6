package main

import (
	"cmp"
	"io"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
)

// forEachVolume stops at the first failure, and shows what was done before it.
func forEachVolume[T any](a *app, names []string, do func(name string) (T, error), text func(io.Writer, []T) error) (err error) {
	var done []T
	for _, name := range names {
		var result T
		if result, err = do(name); err != nil {
			break
		}
		done = append(done, result)
	}
	if len(done) == 0 {
		return err
	}
	return cmp.Or(err, show(a, done, text))
}

// completeMigrationSpec takes the store, and checks --as.
func (a *app) completeMigrationSpec(cmd *cobra.Command, spec *control.MigrationSpec, as string, names []string) error {
	if as != "" && len(names) > 1 {
		return usageErrorf(cmd, "--as is for one volume")
	}
	access, err := a.storeAccess(cmd)
	if err != nil {
		return err
	}
	if spec.Access = access.Export(); as != "" {
		return daemon.CheckName(as)
	}
	return nil
}

func (a *app) sendCommand() *cobra.Command {
	var spec control.MigrationSpec
	cmd := &cobra.Command{
		Use:   "send VOLUME...",
		Short: "Let a VM's volumes migrate to another host",
		Long: `Push the volumes to a store, and make them migratable through it. Then run "volume
receive" on the other host, and migrate the VM with QEMU's or libvirt's own command.

The volumes stay here, and in use, until the VM moves. For an hour the daemon pushes
their changes as they come, which keeps the pause short, and later every five minutes.
They are migratable, there and back, until "volume end-migration".`,
		Example: "  vhost-dedup volume send web1 web1-data --store /srv/store --store-key-file store.key",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.completeMigrationSpec(cmd, &spec, spec.Name, args); err != nil {
				return err
			}
			return forEachVolume(a, args, func(name string) (control.Volume, error) {
				return await(cmd.Context(), a.with, "Sending "+name, control.SendVolume, name, spec)
			}, report.MigrationStates)
		},
	}
	cmd.Flags().StringVar(&spec.Name, "as", "", "the `NAME` in the store (default: the volume's)")
	return a.withStoreFlags(a.offerJSON(cmd))
}

func (a *app) receiveCommand() *cobra.Command {
	var spec control.MigrationSpec
	var as string
	cmd := &cobra.Command{
		Use:   "receive NAME...",
		Short: "Prepare this host for a VM that migrates to it",
		Long: `Make a copy of each volume that another host has sent. A QEMU that receives the VM
can use it, and the volume passes to this host when the VM does. Until then the copy
is stale: no VM boots from it, and no command changes it.`,
		Example: "  vhost-dedup volume receive web1 web1-data --store /srv/store --store-key-file store.key",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := a.completeMigrationSpec(cmd, &spec, as, args); err != nil {
				return err
			}
			return forEachVolume(a, args, func(name string) (control.Volume, error) {
				spec.Name = name
				return await(cmd.Context(), a.withNew, "Receiving "+name, control.ReceiveVolume, cmp.Or(as, name), spec)
			}, report.MigrationStates)
		},
	}
	cmd.Flags().StringVar(&as, "as", "", "the `VOLUME`'s name on this host (default: as in the store)")
	cmd.Flags().BoolVar(&spec.Lazy, "lazy", false, "return at once, and fetch blocks as they are needed")
	return a.withStoreFlags(a.offerJSON(cmd))
}

func (a *app) takeOverCommand() *cobra.Command {
	var options control.Options
	cmd := &cobra.Command{
		Use:   "take-over VOLUME...",
		Short: "Bring volumes to this host without their VM",
		Long: `Ask the host that has the volumes for them. It hands over those that no VM has, and
nothing is lost. If it does not, the command says which writes --force would lose.

Use --force only if that host is dead, and stays so until the command ends. If it
is merely cut off, its VM goes on writing a copy that nobody else will see.

Writes that only this host's stale copy has are kept in a snapshot. In a pool that
was moved to another filesystem or machine, --force goes on with the pool's own content.`,
		Example: `  vhost-dedup volume take-over web1
  vhost-dedup volume take-over web1 --force`,
		RunE: func(cmd *cobra.Command, args []string) error {
			return forEachVolume(a, args, func(name string) (control.TakenOver, error) {
				return ask(cmd.Context(), a.with, control.TakeOverVolume, name, options)
			}, report.TakenOver)
		},
	}
	cmd.Flags().BoolVar(&options.Force, "force", false, "take them as of their last push, from a host that is dead")
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) endMigrationCommand() *cobra.Command {
	var options control.Options
	cmd := &cobra.Command{
		Use:     "end-migration VOLUME...",
		Aliases: []string{"stay"},
		Short:   "Turn migration off for volumes that are on this host",
		Long: `Keep the volumes on this host for good, and forget the versions that were made for
their migrations. Once filled in, they need the store no more. Other hosts' copies
stay stale.`,
		Example: "  vhost-dedup volume end-migration web1",
		RunE: func(cmd *cobra.Command, args []string) error {
			return forEachVolume(a, args, func(name string) (control.MigrationEnded, error) {
				return ask(cmd.Context(), a.with, control.EndMigration, name, options)
			}, report.MigrationEnded)
		},
	}
	cmd.Flags().BoolVar(&options.Force, "force", false, "make it a volume of its own even if the store is down, the copy is stale or its VM has left")
	return a.withOperands(a.offerJSON(cmd))
}
