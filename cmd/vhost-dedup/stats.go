package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/cli/top"
	"vhost-dedup/internal/control"
)

var errNoDaemon = fault.NotFound.Errorf("the daemon is not running; start it with \"vhost-dedup serve\"")

func (a *app) statsCommand() *cobra.Command {
	var files bool
	var limit int
	cmd := &cobra.Command{
		Use:   "stats",
		Short: "Show space saved, where reads came from, and the pool's health",
		Long:  "Show the pool's space and health, and what the daemon has done since it started.",
		Example: `  vhost-dedup stats
  vhost-dedup stats --json
  vhost-dedup stats --files`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx := cmd.Context()
			if files {
				list, err := ask(ctx, a.with, control.ListFiles, "", limit)
				if err != nil {
					return err
				}
				if len(list) == 0 && !a.json {
					notef("no file has saved a read yet; only guests that run vhost-dedup-agent name their files")
				}
				return show(a, list, report.Files)
			}
			var stats control.Stats
			err := a.with(ctx, func(c control.Client) (err error) {
				stats, err = c.StatsWith(ctx, control.StatsOptions{Brief: !a.json})
				return err
			})
			if err != nil {
				return err
			}
			return show(a, &stats, report.Stats)
		},
	}
	cmd.Flags().BoolVar(&files, "files", false, "list the guests' files whose cached pages saved the most reads")
	cmd.Flags().IntVar(&limit, "limit", 20, "with --files, list at most `N`")
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) topCommand() *cobra.Command {
	var every time.Duration
	var count uint16
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the volumes live",
		Long: `Show each volume, busiest first: requests per second, throughput, mean latency,
the shares of its reads that were borrowed from guests, cached by the host and
read from disk, and how much of what it has written since the daemon started took
no space. Above them stand the volumes whose requests fail, wait or are throttled,
with the cause. Press q to quit. Of more than 4,096 volumes, it shows only those
that have been used since the daemon started.

With --count or --json, or without a terminal, it prints one report after another.`,
		Example: `  vhost-dedup top
  vhost-dedup top --interval 10s --count 1 --json`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if every < shortestInterval {
				return usageErrorf(cmd, "--interval must be at least %v", shortestInterval)
			}
			ctx, quit := context.WithCancel(cmd.Context())
			defer quit()
			sample := func() (control.Stats, error) { return a.sampleDaemon(ctx) }
			if _, err := sample(); err != nil {
				return err
			}
			show := a.printInterval
			if !a.json && count == 0 {
				if screen := top.NewScreen(os.Stdin, os.Stdout, quit); screen != nil {
					defer screen.Close()
					show = screen.Show
				}
			}
			return top.Watch(ctx, sample, every, int(count), show)
		},
	}
	cmd.Flags().DurationVar(&every, "interval", time.Second, "time `D` between updates")
	cmd.Flags().Uint16Var(&count, "count", 0, "stop after `N` updates")
	return a.withOperands(a.offerJSON(cmd))
}

// sampleDaemon never opens the pool, which would hold up a restarting daemon.
func (a *app) sampleDaemon(ctx context.Context) (control.Stats, error) {
	place, latest, err := a.layout()
	if err != nil {
		return control.Stats{}, err
	}
	if !latest.Alive {
		return control.Stats{}, fmt.Errorf("%w%s", errNoDaemon, a.serviceHint(place.Pool))
	}
	return control.NewClient(place.Control()).StatsWith(ctx, control.StatsOptions{Brief: true})
}

func (a *app) printInterval(interval report.Interval, problem error) error {
	switch {
	case problem != nil:
		return problem
	case a.json:
		return json.NewEncoder(os.Stdout).Encode(interval)
	default:
		defer fmt.Println()
		return interval.Write(os.Stdout)
	}
}
