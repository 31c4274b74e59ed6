package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"

	"vhost-dedup/internal/testkit/workload"
)

// runFio runs a comparison's requests straight on a file of the host.
func (c *targets) runFio(row comparison, into *series) error {
	if c.fioFile == "" {
		return nil
	}
	j, mode := row.jobFor(c.ours.volume), "read"
	if j.Write {
		mode = "write"
	}
	if j.Random {
		mode = "rand" + mode
	}
	args := []string{
		"--rw=" + mode, fmt.Sprint("--bs=", max(j.Blocks, 1)*workload.BlockSize),
		fmt.Sprint("--iodepth=", j.Depth*max(row.queues, 1)), "--iodepth_batch_submit=0", fmt.Sprint("--iodepth_batch_complete_max=", j.Depth),
		"--time_based", fmt.Sprintf("--runtime=%dms", c.duration.Milliseconds()), "--norandommap", "--randrepeat=0",
	}
	switch {
	case row.cached:
		args = append(args, "--invalidate=0", "--pre_read=1", fmt.Sprint("--size=", j.End*workload.BlockSize))
	case j.FlushEach:
		args = append(args, "--direct=1", "--fdatasync=1")
	default:
		args = append(args, "--direct=1", "--end_fsync=1")
	}
	rate, err := c.fio(args...)
	into.Rate = append(into.Rate, rate)
	return err
}

// fio runs one job on the host and returns its requests per second.
func (c *targets) fio(args ...string) (float64, error) {
	rate, err := fioRate(c.ctx, append(args, "--ioengine=io_uring", "--filename="+c.fioFile, fmt.Sprint("--size=", int64(c.size))))
	if err != nil {
		return 0, fmt.Errorf("%w; pass --fio=false to go without it", err)
	}
	return rate, nil
}

// fioRate takes the arguments of one job.
func fioRate(ctx context.Context, args []string) (float64, error) {
	cmd := exec.CommandContext(ctx, "fio", append([]string{"--name=host", "--output-format=json"}, args...)...)
	cmd.Stderr = os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return 0, fmt.Errorf("fio: %w", err)
	}
	var report struct {
		Jobs [1]struct{ Read, Write struct{ IOPS float64 } }
	}
	out = out[max(0, bytes.IndexByte(out, '{')):] // notes come before the report
	if err := json.Unmarshal(out, &report); err != nil {
		return 0, fmt.Errorf("fio's report: %w", err)
	}
	return report.Jobs[0].Read.IOPS + report.Jobs[0].Write.IOPS, nil
}
