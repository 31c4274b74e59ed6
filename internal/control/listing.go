package control

import (
	"bufio"
	"bytes"
	"encoding/json"
	"io"
	"iter"
	"slices"
)

// A pool's volumes are sent as they are described, so that the daemon never holds the
// whole answer. An error in writing means that the client has left, and ends that.

// MaxBrief is the most volumes in brief Stats. Of a pool that has more, those list only
// the volumes that a VM has or has used since the daemon started, the former first.
const MaxBrief = 4096

func listOf[T any](items iter.Seq[T]) []T { return slices.AppendSeq([]T{}, items) }

func writeList[T any](w io.Writer, before string, items iter.Seq[T], after string) {
	out := bufio.NewWriterSize(w, 64<<10)
	defer out.Flush()
	_, _ = out.WriteString(before + "[")
	var line bytes.Buffer
	var item T // one for all, since encoding moves it to the heap
	encoder := json.NewEncoder(&line)
	for item = range items {
		if encoder.Encode(&item) != nil {
			return // the client finds the answer cut short
		}
		if _, err := out.Write(line.Bytes()[:line.Len()-1]); err != nil {
			return
		}
		line.Reset()
		line.WriteByte(',')
	}
	_, _ = out.WriteString("]" + after + "\n")
}

func collectVolumes(c call[None]) ([]Volume, error) {
	volumes, err := c.Volumes(c.ctx)
	if err != nil {
		return nil, err
	}
	return listOf(volumes), nil
}

func streamVolumes(c call[None], w io.Writer) error {
	volumes, err := c.Volumes(c.ctx)
	if err == nil {
		writeList(w, "", volumes, "")
	}
	return err
}

func collectStats(c call[StatsOptions]) (Stats, error) {
	stats, volumes, err := c.Stats(c.ctx, c.in)
	if err == nil {
		stats.Volumes = listOf(volumes)
	}
	return stats, err
}

func streamStats(c call[StatsOptions], w io.Writer) error {
	stats, volumes, err := c.Stats(c.ctx, c.in)
	if err != nil {
		return err
	}
	pool, err := json.Marshal(struct {
		Stats
		Volumes *None `json:"volumes,omitempty"` // hides those of Stats
	}{Stats: stats})
	if err == nil {
		writeList(w, string(pool[:len(pool)-1])+`,"volumes":`, volumes, "}")
	}
	return err
}
