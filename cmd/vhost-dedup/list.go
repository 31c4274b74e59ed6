package main

import (
	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
)

func (a *app) listCommand() *cobra.Command {
	var exclusive bool
	cmd := &cobra.Command{
		Use:     "list",
		Aliases: []string{"ls"},
		Short:   "List the volumes",
		Long: `List each volume's size, how much of it holds data (shared or not), and whether
a VM and its agent are attached. With --exclusive, also work out what deleting
each would free, which takes longer.`,
		Example: `  vhost-dedup volume list
  vhost-dedup volume list --exclusive
  vhost-dedup volume list --json`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if exclusive {
				details, err := await(cmd.Context(), a.with, "Measuring", control.GetDetails, "", control.None{})
				if err != nil {
					return err
				}
				return show(a, details, report.VolumesWithSpace)
			}
			volumes, err := ask(cmd.Context(), a.with, control.ListVolumes, "", control.None{})
			if err != nil {
				return err
			}
			return show(a, volumes, report.Volumes)
		},
	}
	cmd.Flags().BoolVar(&exclusive, "exclusive", false, "also show the space that deleting each volume would free")
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) infoCommand() *cobra.Command {
	return a.withOperands(a.offerJSON(&cobra.Command{
		Use:   "info VOLUME",
		Short: "Show all that is known of a volume",
		Long: `Show a volume's settings, when and from what it was made, which process holds it,
and the space that deleting it would free.`,
		Example: `  vhost-dedup volume info web1
  vhost-dedup volume info web1 --json`,
		RunE: func(cmd *cobra.Command, args []string) error {
			details, err := await(cmd.Context(), a.with, "Measuring", control.GetDetails, args[0], control.None{})
			if err != nil {
				return err
			}
			return show(a, details[0], report.Details)
		},
	}))
}
