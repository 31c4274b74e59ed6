package main

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/tools/rig"
)

// An nbdRow is a client that both servers get. It returns requests, or MiB, a second.
type nbdRow struct {
	title  string
	copies bool // the whole volume once
	run    func(b *nbdBench, uri string) (rate float64, err error)
}

// Reads come first, while the volume is laid out as it was written.
var nbdRows = rig.Parts[nbdRow]{
	{Name: "read32", Measure: nbdRow{"fio, 4 KiB random read, depth 32", false, func(b *nbdBench, uri string) (float64, error) { return b.fio(uri, "--rw=randread") }}},
	{Name: "copyout", Measure: nbdRow{"nbdcopy from it, MiB/s", true, func(b *nbdBench, uri string) (float64, error) { return b.copy(uri, "null:") }}},
	{Name: "copyin", Measure: nbdRow{"nbdcopy to it, MiB/s", true, (*nbdBench).copyIn}},
	{Name: "write32", Measure: nbdRow{"fio, 4 KiB random write, depth 32", false, func(b *nbdBench, uri string) (float64, error) {
		return b.fio(uri, "--rw=randwrite", "--refill_buffers", "--end_fsync=1")
	}}},
}

type nbdBench struct {
	*bench
	image string
	pids  []int // of the servers, ours first
}

func (b *bench) nbdCommand() *cobra.Command {
	var cached bool
	cmd := &cobra.Command{
		Use:   "nbd [WORKLOAD...]",
		Short: "Compare the daemon with qemu-nbd on a raw file",
		Long:  "Compare the daemon with qemu-nbd on a raw file.\n\nWorkloads: " + nbdRows.String(),
		RunE: func(cmd *cobra.Command, args []string) error {
			return run(cmd.Context(), b, nbdRows, args, func(chosen rig.Parts[nbdRow]) error {
				return (&nbdBench{bench: b, image: b.bed.Path("image")}).compare(chosen, cached)
			})
		},
	}
	cmd.Flags().BoolVar(&cached, "cached", false, "let qemu-nbd use the page cache, as it does by default, and the daemon its host cache")
	return cmd
}

// startServers returns the address of each, ours first.
func (b *nbdBench) startServers(cached bool) ([]string, error) {
	flags, peerFlags := []string{"--host-cache=0"}, []string{"--cache=none", "--aio=io_uring"}
	if cached {
		flags, peerFlags = []string{fmt.Sprint("--memory=", max(2*int64(b.size), 512<<20))}, nil
	}
	daemon, err := b.bed.StartDaemon(b.ctx, append(flags, b.serveFlags...)...)
	if err != nil {
		return nil, err
	}
	file, socket := b.bed.Path("peer.raw"), b.bed.Path("peer.sock")
	if _, err := daemon.CreateVolume(b.ctx, benchName, int64(b.size)); err != nil {
		return nil, err
	}
	if err := testbed.SparseFile(file, int64(b.size)); err != nil {
		return nil, err
	}
	ready := b.bed.Path("peer.pid")
	peer, err := b.bed.Start(exec.Command("qemu-nbd", append(peerFlags, "--format=raw", "--persistent", "--shared=0", "--socket", socket, "--pid-file", ready, file)...))
	if err == nil {
		b.pids = []int{daemon.Process().PID(), peer.PID()}
		err = peer.Await(b.ctx, func() bool { _, err := os.Stat(ready); return err == nil })
	}
	return []string{"nbd+unix:///" + benchName + "?socket=" + daemon.RunPath("nbd"), "nbd+unix:///?socket=" + socket}, err
}

func (b *nbdBench) compare(chosen rig.Parts[nbdRow], cached bool) error {
	uris, err := b.startServers(cached)
	for _, uri := range uris {
		if err == nil {
			_, err = b.copyIn(uri)
		}
		if err == nil {
			_, err = b.copy(uri, "null:")
		}
	}
	if err != nil {
		return err
	}
	var results []result
	for _, part := range chosen {
		rounds, repeated, err := undisturbedRounds(b.rounds, func(n int) (r round, err error) {
			into := []*series{&r.ours, &r.peer}
			r.stolen, err = rig.StealShare(func() error {
				return rig.InTurn(n, len(uris), func(i int) error {
					var rate float64
					cpu, err := rig.CPUSeconds(func() (err error) { rate, err = part.Measure.run(b, uris[i]); return err }, b.pids[i])
					units := rate * b.duration.Seconds()
					if part.Measure.copies {
						units = float64(b.size >> 20)
					}
					into[i].add(series{Rate: rig.Samples{rate}, CPU: rig.Samples{cpu * 1e6 / units}})
					return err
				})
			})
			return r, err
		})
		if err != nil {
			return fmt.Errorf("%s: %w", part.Name, err)
		}
		res := result{Name: part.Name, Title: part.Measure.title, Repeated: repeated}
		res.add(rounds)
		results = append(results, res)
	}
	if b.json {
		return printJSON(b.out, results)
	}
	table := rig.Table{"WORKLOAD\tOURS\tQEMU-NBD\tRATIO\tOUR CPU\tITS CPU\tROUNDS REPEATED"}
	for _, r := range results {
		table.Addf("%s\t%s\t%s\t%.2f×\t%s\t%s\t%d", r.Title, r.Ours.rate(), r.Peer.rate(), r.Ratio, r.Ours.cpu(), r.Peer.cpu(), r.Repeated)
	}
	return table.Text(b.out)
}

func (b *nbdBench) fio(uri string, args ...string) (float64, error) {
	return fioRate(b.ctx, append(args, "--ioengine=nbd", "--uri="+uri, "--bs=4k", "--iodepth=32", "--norandommap", "--randrepeat=0",
		"--time_based", fmt.Sprintf("--runtime=%dms", b.duration.Milliseconds())))
}

func (b *nbdBench) copy(args ...string) (float64, error) {
	seconds, err := rig.Timed(func() error { return rig.Command(b.ctx, "nbdcopy", args...) })
	return float64(b.size>>20) / seconds, err
}

// copyIn makes a new image each time, so that no block is a duplicate. That is synced, and in the page cache.
func (b *nbdBench) copyIn(uri string) (float64, error) {
	file, err := os.Create(b.image)
	if err != nil {
		return 0, err
	}
	_, err = io.CopyN(file, rand.Reader, int64(b.size))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return 0, err
	}
	return b.copy("--flush", b.image, uri)
}
