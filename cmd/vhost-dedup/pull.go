package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/size"
	"vhost-dedup/internal/store"
)

func (a *app) pullCommand() *cobra.Command {
	var from control.Pull
	cmd := &cobra.Command{
		Use:   "pull NAME[@VERSION] [NEW]",
		Short: "Make a volume from a version in a store",
		Long: `Make a volume from a version, by default the latest, and name it NEW or as in the
store. Blocks that this pool has pushed or pulled are not downloaded again.

With --lazy the volume can be used at once. Its blocks come as they are read, and
the daemon fills in the rest; "volume info" shows when that is done. With
--on-demand the rest stays in the store until the daemon next starts.

A pull needs only the right to read the store. With --salvage it goes on past damage,
and names the ranges that are lost. They give I/O errors until they are written or
discarded, and the exit code is 6.`,
		Example: `  vhost-dedup volume pull web1 --store /srv/store --store-key-file store.key
  vhost-dedup volume pull web1@3 web1-old --lazy`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ref, err := store.ParseRef(args[0])
			if err != nil {
				return advice.Store(err)
			}
			if err := from.Check(); err != nil {
				return err
			}
			name := ref.Name
			if len(args) > 1 {
				name = args[1]
			}
			if err := daemon.CheckName(name); err != nil {
				return err
			}
			access, err := a.storeAccess(cmd)
			if err != nil {
				return err
			}
			from.Access, from.Version = access.Export(), args[0]
			pulled, err := await(cmd.Context(), a.withNew, "Pulling "+args[0], control.PullVolume, name, from)
			if err != nil {
				return err
			}
			return a.showPulled(pulled)
		},
	}
	cmd.Flags().BoolVar(&from.Lazy, "lazy", false, "return at once, and fetch blocks as they are needed")
	cmd.Flags().BoolVar(&from.OnDemand, "on-demand", false, "as --lazy, but fetch only what is read, for taking a few files out of a backup")
	cmd.Flags().BoolVar(&from.Salvage, "salvage", false, "go on past damage in the store, and name the ranges that are lost")
	return a.withStoreFlags(a.offerJSON(cmd))
}

func (a *app) showPulled(pulled control.Pulled) error {
	if pulled.Unpinned != "" {
		notef("warning: %s", report.Unpinned(pulled.Version, pulled.Unpinned))
	}
	err := show(a, pulled, func(w io.Writer, p control.Pulled) error {
		if p.LostBytes == 0 {
			return writeVolume(w, "Pulled "+p.Version+" as", p.Volume)
		}
		return errors.Join(writeVolume(w, "Salvaged "+p.Version+" as", p.Volume), report.Loss(w, p.Loss))
	})
	if err != nil || pulled.LostBytes == 0 {
		return err
	}
	return fault.Damaged.Errorf(`volume %q is made, but lacks %s of %s; the named ranges give I/O errors until they are written or discarded; `+
		`run "vhost-dedup store check --data", so that no push builds on the damage`,
		pulled.Name, size.Format(pulled.LostBytes), pulled.Version)
}
