package main

import (
	"context"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/store"
)

func (a *app) pruneCommand() *cobra.Command {
	return a.withStoreFlags(a.offerJSON(&cobra.Command{
		Use:   "prune",
		Short: "Free the space of forgotten versions",
		Long: `Remove what no version, push or lazy volume needs. Other hosts can go on using the
store; it waits for the pushes that are under way, and is safe to interrupt.

A bucket with versioning keeps what is deleted, until a lifecycle rule expires it.`,
		Example: "  vhost-dedup store prune",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.inStore(cmd, func(ctx context.Context, s *store.Store) error {
				did, err := s.Prune(ctx, store.PruneOptions{Waiting: func(name, host string) {
					notef("waiting for the push of %q from %q", name, host)
				}})
				if err != nil {
					return err
				}
				pruning := report.Pruning{
					DeletedPacks: did.DeletedPacks, ThinnedPacks: did.ThinnedPacks, FreedBytes: did.FreedBytes,
					FencedPushes: did.FencedPushes, PostponedPacks: did.PostponedPacks,
				}
				if s.KeepsDeleted() {
					pruning.FreedBytes, pruning.RetainedBytes = 0, did.FreedBytes
				}
				return show(a, pruning, report.Pruned)
			})
		},
	}))
}
