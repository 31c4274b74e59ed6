package e2e

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/hostile"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
)

// newVictim makes a full volume for the hostile cases, and returns its content.
func (r rig) newVictim() []pattern.ID {
	v := r.create("victim", hostile.DiskSize/blockSize, frontend.Options{})
	r.must(v.Fill(nil))
	v.Close()
	return v.Blocks
}

func TestHostileFrontEndHarmsNoVolume(t *testing.T) {
	r := newRig(t)
	content := r.newVictim()
	neighbour := r.create("neighbour", workload.MiB, frontend.Options{})
	stop := r.background(func(func() bool) error { return errors.Join(neighbour.Fill(nil), neighbour.Verify()) })
	for _, c := range hostile.Cases() {
		if err := c.Run(r.daemon.Socket("victim")); err != nil {
			t.Errorf("%s: %v", c.Name, err)
		}
	}
	stop()
	r.must(r.attach("victim", content, frontend.Options{}).Verify())
	r.checkPool()
}

func TestGuestCannotFloodTheLog(t *testing.T) {
	const mistakes = 2000
	r := newRig(t)
	v := r.create("disk", workload.MiB, frontend.Options{})
	before := strings.Count(r.daemon.Log(), "\n")
	for i := range mistakes {
		if err := v.Queues[0].Do(frontend.Request{Type: frontend.Type(100 + i)}); !errors.Is(err, frontend.Unsupported) {
			t.Fatalf("got %v", err)
		}
	}
	for i := range mistakes / 10 {
		if v.Conn().Set(frontend.Message(100+i), nil) == nil {
			t.Fatal("an unknown message was accepted")
		}
		r.must(v.Reconnect())
	}
	log := r.daemon.Log()
	if lines := strings.Count(log, "\n") - before; lines > mistakes/20 || !strings.Contains(log, "unknown type") || !strings.Contains(log, "not supported") {
		t.Errorf("the log grew by %d lines", lines)
	}
}

// What is stored must match its fingerprint, or the block would be unreadable,
// and would poison every volume that later shares it.
func TestBuffersChangedInFlightAreStoredConsistently(t *testing.T) {
	const blocks = 8 * workload.MiB
	r := newRig(t, "--cache", "off")
	v := r.create("fickle", blocks, frontend.Options{})
	buffer := v.RAM.Alloc(16 * blockSize)
	stop := r.background(func(func() bool) error {
		for page := range 16 {
			pattern.New().Fill(buffer.Page(page).Bytes)
		}
		return nil
	})
	for off := int64(0); off < blocks*blockSize; off += int64(len(buffer.Bytes)) {
		r.must(v.Queues[0].Do(frontend.Request{Type: frontend.Write, Offset: off, Data: buffer}))
	}
	stop()
	_, err := v.ReadAt(make([]byte, blocks*blockSize), 0)
	r.must(err)
	r.checkPool()
}

// holdings are what a connection could leak.
type holdings struct{ descriptors, sharedMappings, goroutines, guests int }

func (r rig) holdings() holdings {
	proc := fmt.Sprint("/proc/", r.daemon.Process().PID())
	descriptors, err1 := os.ReadDir(proc + "/fd")
	maps, err2 := os.ReadFile(proc + "/maps")
	r.must(errors.Join(err1, err2))
	stats := r.stats()
	return holdings{len(descriptors), strings.Count(string(maps), "-s "), int(stats.Goroutines), int(stats.Guests)}
}

func TestThousandConnectionsLeakNothing(t *testing.T) {
	r := newRig(t)
	content := r.newVictim()
	socket := r.daemon.Socket("victim")
	cases := slices.DeleteFunc(hostile.Cases(), func(c hostile.Case) bool { return c.Slow })
	r.awaitGuests(0)
	before := r.holdings()

	for i := range 500 {
		r.must(cases[i%len(cases)].Run(socket))
		// An ordinary guest, which vanishes with requests in flight.
		d, err := frontend.Connect(socket, frontend.Options{Queues: 2, MemorySlots: i%2 == 0})
		r.must(err)
		for tag := range 4 {
			r.must(d.Queues[1].Submit(tag, frontend.Request{Type: frontend.Read, Offset: int64(tag) * blockSize, Data: d.RAM.Page(tag)}))
		}
		r.must(d.Queues[1].Kick())
		d.Close()
	}

	var after holdings
	if !assert.Soon(func() bool {
		after = r.holdings()
		return after.descriptors <= before.descriptors && after.sharedMappings <= before.sharedMappings &&
			after.goroutines <= before.goroutines && after.guests == 0
	}) {
		t.Fatalf("the daemon held %+v, and now holds %+v", before, after)
	}
	r.must(r.attach("victim", content, frontend.Options{}).Verify())
}
