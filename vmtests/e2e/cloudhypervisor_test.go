package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

// A write waits in the ring at each start. Its buffer is then reused, so the disk
// shows it if the write is done again.
func TestCloudHypervisorsRequestsCompleteOnce(t *testing.T) {
	for _, untracked := range []bool{false, true} {
		t.Run(fmt.Sprint("untracked=", untracked), func(t *testing.T) {
			r := newVolumeRig(t)
			connect := func() *frontend.Disk {
				d := assert.Must(frontend.Connect(r.daemon.Socket("a"), frontend.Options{Queues: 2, Stopped: true, CloudHypervisor: true, Untracked: untracked}))
				t.Cleanup(d.Close)
				return d
			}
			d := connect()
			r.must(d.Resume())
			r.write(d)
			page := int((d.RAM.Alloc(frontend.PageSize).Address - d.RAM.Address) / frontend.PageSize)
			arrive := func() {
				source := d
				r.must(source.Conn().Close())
				r.awaitAttached(false)
				d = connect()
				d.Load(source)
			}
			migrate := func() {
				log := assert.Must(d.NewLog())
				t.Cleanup(log.Close)
				r.must(d.Log(log))
			}
			for i, step := range []struct {
				name          string
				before, after func()
			}{
				{"restore", func() {}, arrive},
				{"migration", migrate, arrive},
				{"kill", func() {}, func() { r.killAndStart(); r.must(d.Reconnect()) }},
				{"stop", func() {}, func() { r.must(errors.Join(r.daemon.Stop(), r.daemon.Start(r.Context()), d.Reconnect())) }},
			} {
				step.before()
				r.must(d.Pause())
				want, offset := bytes.Repeat([]byte{byte(i + 1)}, frontend.PageSize), int64(i+1)*frontend.PageSize
				copy(d.RAM.Page(page).Bytes, want)
				r.must(errors.Join(d.Queues[0].Submit(i, frontend.Request{Type: frontend.Write, Offset: offset, Data: d.RAM.Page(page)}), d.Queues[0].Kick()))
				step.after()
				r.must(d.Resume())
				_, status, err := d.Queues[0].Next()
				r.must(errors.Join(err, status.Err()))

				clear(d.RAM.Page(page).Bytes)
				r.must(errors.Join(d.Pause(), d.Resume(), d.Flush()))
				got := make([]byte, len(want))
				assert.Must(d.ReadAt(got, offset))
				assert.True(t, "the write is done once after a "+step.name, bytes.Equal(got, want) && !d.Queues[0].Ready())
				r.expectWarnings(0)
			}
		})
	}
}
