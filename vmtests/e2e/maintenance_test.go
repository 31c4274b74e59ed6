package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// The guest has no cache that could hide a block that was left behind.
func TestMoveAndScrubUnderWritesAndKills(t *testing.T) {
	const blocks = 4 * workload.MiB
	r := newRig(t, "--cache", "off")
	v := r.create("disk", blocks, frontend.Options{Reconnect: true})
	r.must(v.Fill(nil))
	var rounds atomic.Uint64
	stop := r.background(func(func() bool) error {
		_, err := v.Run(workload.Job{Write: true, Random: true, Depth: 8, Until: count(blocks / 4), Seed: rounds.Add(1)})
		return errors.Join(err, v.Verify())
	})
	for i := range 3 {
		path := filepath.Join(filepath.Dir(r.daemon.Pool), fmt.Sprint("data", i))
		if i > 0 {
			var ended atomic.Bool
			go func() { _, _ = r.daemon.Run(t.Context(), "move-data", path); ended.Store(true) }()
			r.eventually("the copy has begun", func() bool { _, err := os.Stat(path); return err == nil })
			r.must(r.daemon.Kill())
			r.eventually("the command has ended", ended.Load)
			r.must(r.daemon.Start(t.Context()))
		}
		r.cli("move-data", path)
		assert.Equal(t, "the data's path", r.stats().DataPath, path)
		r.cli("scrub")
	}
	stop()
	r.must(v.Verify())
	assert.Equal(t, "checksum errors", r.stats().ChecksumErrors, 0)
	r.checkPool()
}

func TestScrubRepairsFromAGuestsRAM(t *testing.T) {
	const victim = pattern.ID(0x4badc0de1234abcd)
	r := newRig(t, append([]string{"--compression", "off"}, borrowingAlone...)...)
	v := r.create("disk", workload.MiB, frontend.Options{})
	r.cli("volume", "set", "disk", "--private")
	r.must(v.Fill(func(block int) pattern.ID { return victim + pattern.ID(block) }))

	path := filepath.Join(r.daemon.Pool, "data")
	at := bytes.Index(assert.Must(os.ReadFile(path)), binary.LittleEndian.AppendUint64(nil, uint64(victim)))
	data := assert.Must(os.OpenFile(path, os.O_WRONLY|os.O_SYNC, 0))
	defer data.Close()
	assert.Must(data.WriteAt([]byte("damaged!"), int64(at)))

	if out := r.output("scrub"); !strings.Contains(out, "repaired:") || r.stats().LastScrub.Repaired != 1 {
		t.Errorf("the scrub says %q, and the daemon %+v", out, r.stats().LastScrub)
	}
	r.checkPool()
}
