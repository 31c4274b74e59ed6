package main

import (
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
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
			progress := report.NewProgress(os.Stderr, job)
			did, err := ask(ctx, a, func(s control.Service) (control.Compaction, error) { return s.Compact(ctx, name, progress.Set) })
			progress.Close()
			if err != nil {
				return err
			}
			return show(a, did, report.Compaction)
		},
	}
	return a.withOperands(a.offerJSON(cmd))
}
