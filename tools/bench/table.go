package main

import (
	"fmt"
	"io"
	"strings"

	"vhost-dedup/tools/rig"
)

func (s series) rate() string {
	if len(s.Rate) == 0 {
		return "-"
	}
	return fmt.Sprintf("%.0f ±%.0f%%", s.Rate.Median(), 100*s.Rate.Spread())
}

func (s series) cpu() string {
	if len(s.CPU) == 0 {
		return "-"
	}
	return fmt.Sprintf("%.1f µs", s.CPU.Median())
}

func printTable(out io.Writer, results []result) error {
	table := rig.Table{"WORKLOAD\tGUEST\tOURS\tPEER\tRATIO\tHOST FIO\tOUR CPU\tPEER CPU\tRATIO\tNOTE"}
	for _, r := range results {
		ratio, cpuRatio := "-", "-"
		var notes []string
		if r.Ratio > 0 {
			ratio, cpuRatio = fmt.Sprintf("%.2f×", r.Ratio), fmt.Sprintf("%.2f×", r.CPURatio)
		}
		if r.Stolen >= 0.02 {
			notes = append(notes, fmt.Sprintf("%.0f%% of CPU time stolen", 100*r.Stolen))
		}
		if r.Repeated > 0 {
			notes = append(notes, fmt.Sprintf("%d rounds repeated", r.Repeated))
		}
		if r.Borrowed >= 0.005 {
			notes = append(notes, fmt.Sprintf("%.1f%% borrowed", 100*r.Borrowed))
		}
		if r.Deduplicated >= 0.005 {
			notes = append(notes, fmt.Sprintf("%.1f%% deduplicated", 100*r.Deduplicated))
		}
		table.Addf("%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s", r.Title, r.Guest, r.Ours.rate(), r.Peer.rate(),
			ratio, r.Fio.rate(), r.Ours.cpu(), r.Peer.cpu(), cpuRatio, strings.Join(notes, ", "))
	}
	table = append(table, "\nRequests per second: the median, ± half the range. Ratio: the median of the rounds'. CPU: the server's time per request, polling included.")
	return table.Text(out)
}
