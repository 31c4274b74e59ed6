package main

import (
	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
)

func (a *app) pushCommand() *cobra.Command {
	var to control.Push
	cmd := &cobra.Command{
		Use:   "push VOLUME",
		Short: "Back a volume up to a store",
		Long: `Add a version of the volume to the store. If a guest is using it, that holds what a
power cut at this moment might have left. Only what has changed since its last push
or pull is read, and only blocks that the store lacks are sent.

A snapshot counts as a backup of the volume that it was taken of. One that is older
than the name's latest version is stored, but does not become the latest.`,
		Example: `  vhost-dedup volume push web1 --store /srv/store --store-key-file store.key
  vhost-dedup volume push web1-monday --as web1`,
		RunE: func(cmd *cobra.Command, args []string) error {
			access, err := a.storeAccess(cmd)
			if err != nil {
				return err
			}
			to.Access = access.Export()
			did, err := await(cmd.Context(), a.with, "Pushing "+args[0], control.PushVolume, args[0], to)
			if err != nil {
				return err
			}
			for _, warning := range did.Warnings {
				notef("warning: %s", warning)
			}
			return show(a, did, report.Pushed)
		},
	}
	cmd.Flags().StringVar(&to.Name, "as", "", "the `NAME` in the store (default: the volume's)")
	return a.withStoreFlags(a.offerJSON(cmd))
}
