package vhostuser_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/hostile"
	"vhost-dedup/internal/testkit/memdisk"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/virtio/blk"
)

const diskSize = hostile.DiskSize

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(tb testing.TB) *memdisk.Server { return memdisk.Start(tb, blk.Options{Size: diskSize}) }

func connect(t *testing.T, s *memdisk.Server, o frontend.Options) *workload.Volume {
	t.Helper()
	v, err := workload.Connect(s.Socket, make([]pattern.ID, diskSize/workload.BlockSize), o)
	assert.OK(t, err)
	t.Cleanup(v.Close)
	return v
}

func logLines(s *memdisk.Server) (lines []string) {
	for _, entry := range s.Logs.All() {
		lines = append(lines, fmt.Sprint(entry.Message, entry.ContextMap()))
	}
	return lines
}

func expectOneLine(t *testing.T, s *memdisk.Server, part string) {
	t.Helper()
	if lines := logLines(s); len(lines) != 1 || !strings.Contains(lines[0], part) {
		t.Errorf("the log is %q, want one line with %q", lines, part)
	}
}

func expectNoLines(t *testing.T, s *memdisk.Server) {
	t.Helper()
	if lines := logLines(s); len(lines) != 0 {
		t.Errorf("the log is %q", lines)
	}
}

func hold(memdisk.Record) memdisk.Action { return memdisk.Hold }

// submitReads sends n reads, of block i into page i with tag i.
func submitReads(t *testing.T, d *frontend.Disk, n int) {
	t.Helper()
	for i := range n {
		assert.OK(t, d.Queues[0].Submit(i, frontend.Request{Type: frontend.Read, Offset: int64(i) * 4096, Data: d.RAM.Page(i)}))
	}
	assert.OK(t, d.Queues[0].Kick())
}

func reap(t *testing.T, d *frontend.Disk, n int) {
	t.Helper()
	for range n {
		_, status, err := d.Queues[0].Next()
		assert.OK(t, errors.Join(err, status.Err()))
	}
}

// A lost kick or interrupt hangs this test: the loop and the driver keep
// falling asleep at the moment when the other has work for it.
func TestQueuesRunConcurrently(t *testing.T) {
	for _, decline := range []frontend.Features{0, frontend.FeatureEventIdx, frontend.FeatureProtocol} {
		t.Run(fmt.Sprintf("without %#x", decline), func(t *testing.T) {
			const queues = 4
			v := connect(t, start(t), frontend.Options{Queues: queues, Decline: decline, FirstIndex: 65000})
			var group errgroup.Group
			for i := range queues {
				share := len(v.Blocks) / queues
				group.Go(func() error {
					_, err := v.Run(workload.Job{
						Write: true, Random: true, Queue: i, Depth: 1 + i*i, Start: i * share, End: (i + 1) * share,
						Until: func(issued int) bool { return issued == 2000 },
					})
					return err
				})
			}
			assert.OK(t, group.Wait())
			assert.OK(t, v.Verify())
		})
	}
}

func TestIdleLoopSleeps(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	submitReads(t, s.Connect(frontend.Options{}), 1)
	s.Submitted(1)
	for range 100 {
		before := s.Polls()
		time.Sleep(100 * time.Millisecond)
		if s.Polls() == before {
			return
		}
	}
	t.Error("the loop never stops polling")
}

func TestStoppingARingDrainsIt(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	d := s.Connect(frontend.Options{FirstIndex: 65534})
	q := d.Queues[0]
	submitReads(t, d, 5)
	s.Submitted(5)
	assert.True(t, "no hurry while the ring runs", !s.Hurried.Load())
	go func() {
		for !s.Hurried.Load() { // the backend is told that the VM is waiting
			time.Sleep(time.Millisecond)
		}
		s.SetPolicy(nil)
	}()
	base, err := q.Stop()
	assert.OK(t, err)
	if base != 3 || q.UsedIndex() != 3 {
		t.Fatalf("stopped at %d with %d used, want 3 and 3", base, q.UsedIndex())
	}
	reap(t, d, 5)

	submitReads(t, d, 1)
	assert.OK(t, q.Enable(true))
	if _, err := d.Size(); err != nil || q.Ready() {
		t.Fatalf("a stopped ring was served (%v)", err)
	}
	assert.OK(t, q.Start())
	reap(t, d, 1)
}

func TestDisabledRingKeepsItsRequests(t *testing.T) {
	s := start(t)
	d := s.Connect(frontend.Options{})
	assert.OK(t, d.Queues[0].Enable(false))
	submitReads(t, d, 3)
	time.Sleep(20 * time.Millisecond)
	if got := s.Submitted(0); len(got) != 0 {
		t.Fatalf("a disabled ring was served: %v", got)
	}
	assert.OK(t, d.Queues[0].Enable(true))
	reap(t, d, 3)
}

func TestCloseDrains(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	d := s.Connect(frontend.Options{})
	submitReads(t, d, 5)
	s.Submitted(5)
	time.AfterFunc(20*time.Millisecond, func() { s.SetPolicy(nil) })
	assert.OK(t, s.Close())
	reap(t, d, 5)
	assert.OK(t, d.Conn().AwaitHangUp())
	if s.Attached() || s.Logs.Len() != 0 {
		t.Errorf("attached is %v, and the log is %q", s.Attached(), logLines(s))
	}
}

func TestMemoryChangesUnderLoad(t *testing.T) {
	for name, change := range map[string]func(*frontend.Disk) error{
		"new table": func(d *frontend.Disk) error { return d.Conn().SetMemory(d.Regions()...) },
		"rings and buffers briefly gone": func(d *frontend.Disk) error {
			c, regions := d.Conn(), d.Regions()
			buffers, rings := regions[0], regions[len(regions)-1]
			return errors.Join(c.RemoveRegion(buffers), c.RemoveRegion(rings), c.AddRegion(rings), c.AddRegion(buffers))
		},
	} {
		t.Run(name, func(t *testing.T) {
			v := connect(t, start(t), frontend.Options{MemorySlots: true})
			changed := make(chan error, 1)
			go func() {
				var err error
				for range 20 {
					err = errors.Join(err, change(v.Disk))
				}
				changed <- err
			}()
			_, err := v.Run(workload.Job{Write: true, Random: true, Depth: 32, Until: func(int) bool { return len(changed) > 0 }})
			assert.OK(t, errors.Join(err, <-changed, v.Verify()))
		})
	}
}

// However long a region stays away, neither a request nor a ring fails for it.
func TestRequestsWaitForMemoryThatWasRemoved(t *testing.T) {
	for name, index := range map[string]int{"buffer": 0, "ring": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			d := s.Connect(frontend.Options{MemorySlots: true})
			region := d.Regions()[index]
			assert.OK(t, d.Conn().RemoveRegion(region))
			submitReads(t, d, 3)
			time.Sleep(beyondSuspicion)
			assert.OK(t, d.Conn().AddRegion(region))
			reap(t, d, 3)
			expectNoLines(t, s)
		})
	}
}

// The first back end is as good as dead: it answers every other request, and
// holds the rest until the test is over.
func TestRingsLargerThanAnnouncedAreReplayed(t *testing.T) {
	for _, size := range []int{128, 1024, 32768} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			s := start(t)
			d := s.Connect(frontend.Options{Queues: 2, QueueSize: size, InflightQueueSize: 128, FirstIndex: 65500})
			requests := min(size, 256)
			s.SetPolicy(func(r memdisk.Record) memdisk.Action {
				if r.Offset/4096%2 == 0 {
					return memdisk.Hold
				}
				return memdisk.Serve
			})
			submitReads(t, d, requests)
			s.Submitted(requests)
			reap(t, d, requests/2)

			successor := start(t)
			assert.OK(t, d.MoveTo(successor.Socket))
			reap(t, d, requests/2)
			for i, r := range successor.Submitted(requests / 2) {
				if r.Offset != int64(2*i*4096) {
					t.Fatalf("replay %d was of offset %d", i, r.Offset)
				}
			}
			assert.OK(t, d.Flush())
		})
	}
}

func TestResizeIsAnnounced(t *testing.T) {
	s := start(t)
	d := s.Connect(frontend.Options{})
	expect := func(want int64) {
		t.Helper()
		assert.OK(t, d.AwaitConfigChange())
		if got, err := d.Size(); err != nil || got != want {
			t.Fatalf("the size is %d (%v), want %d", got, err, want)
		}
	}
	s.Disk.Resize(diskSize / 2)
	s.NotifyConfig()
	expect(diskSize / 2)
	if _, err := d.ReadAt(make([]byte, 512), diskSize/2); !errors.Is(err, frontend.IOError) {
		t.Errorf("a read beyond the new size gave %v", err)
	}

	// As if it happened while the daemon was down.
	s.Disk.Resize(diskSize)
	assert.OK(t, d.Reconnect())
	expect(diskSize)

	// The front end never reads these.
	for range 10_000 {
		s.NotifyConfig()
	}
	assert.OK(t, d.Flush())
}

func TestConfigCountsAsToldOnceItIsRead(t *testing.T) {
	s := start(t)
	expect := func(ctx context.Context, when string, want bool) {
		t.Helper()
		s.NotifyConfig()
		if got := s.AwaitConfigRead(ctx); got != want {
			t.Fatalf("%s: told is %v", when, got)
		}
	}
	expect(t.Context(), "with nobody to tell", true)

	d := s.Connect(frontend.Options{})
	answer := func() error {
		err := d.AwaitConfigChange()
		_, sizeErr := d.Size()
		return errors.Join(err, sizeErr)
	}
	var answering errgroup.Group
	answering.Go(answer)
	expect(t.Context(), "running", true)
	assert.OK(t, answering.Wait())

	_, err := d.Queues[0].Stop()
	assert.OK(t, err)
	expect(t.Context(), "paused", false)
	assert.OK(t, errors.Join(d.Queues[0].Start(), answer()))
	if !s.AwaitConfigRead(t.Context()) {
		t.Error("resuming did not tell the front end")
	}

	brief, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	expect(brief, "ignored", false)
}

func TestWatcherHearsOfHangUpsAlone(t *testing.T) {
	s := start(t)
	early := s.Connect(frontend.Options{})
	var heard []bool
	s.Watch(func(pid int, attached bool) {
		if heard = append(heard, attached); pid != os.Getpid() {
			t.Errorf("the pid is %d", pid)
		}
	})
	early.Close()
	dropped := s.Connect(frontend.Options{}).Conn()
	assert.OK(t, errors.Join(dropped.Send(frontend.Encode(999, frontend.FlagVersion, nil)), dropped.AwaitHangUp()))
	s.Connect(frontend.Options{})
	assert.OK(t, s.Close())
	if want := []bool{true, false, true, true}; !slices.Equal(heard, want) {
		t.Errorf("the watcher heard %v, want %v", heard, want)
	}
}

func TestSecondFrontEndIsRefused(t *testing.T) {
	s := start(t)
	first := s.Connect(frontend.Options{})
	for range 2 {
		if second, err := frontend.Connect(s.Socket, frontend.Options{}); err == nil {
			second.Close()
			t.Fatal("two front ends are attached")
		}
	}
	assert.OK(t, first.Flush())
	expectOneLine(t, s, "stop that VM")
}

func TestReconnectWaitsForThePreviousConnectionToDrain(t *testing.T) {
	s := start(t)
	s.SetPolicy(hold)
	d := s.Connect(frontend.Options{})
	submitReads(t, d, 5)
	s.Submitted(5)
	time.AfterFunc(500*time.Millisecond, func() { s.SetPolicy(nil) }) // beyond the grace for a live predecessor
	assert.OK(t, d.Reconnect())
	reap(t, d, 5)
	for range 100 {
		assert.OK(t, d.Reconnect())
	}
	assert.OK(t, d.Flush())
	if got := s.Submitted(0); len(got) != 6 || s.Logs.Len() != 0 {
		t.Errorf("the backend saw %v, and the log is %q", got, logLines(s))
	}
}

func TestRingWorksWithAFullKickAndNoCall(t *testing.T) {
	d := start(t).Connect(frontend.Options{Poll: time.Minute})
	q := d.Queues[0]
	const noDescriptor = 0x100
	assert.OK(t, errors.Join(q.Enable(false), d.Conn().Set(frontend.SetVringCall, frontend.Pack(uint64(noDescriptor)))))
	submitReads(t, d, 1)
	_, err := unix.Write(q.KickFD, frontend.Pack(uint64(math.MaxUint64-2)))
	assert.OK(t, errors.Join(err, q.Enable(true)))
	reap(t, d, 1)
}

func TestHostileFrontEnds(t *testing.T) {
	for _, c := range hostile.Cases() {
		t.Run(c.Name, func(t *testing.T) {
			t.Parallel()
			s := start(t)
			assert.OK(t, c.Run(s.Socket))
			assert.OK(t, s.Connect(frontend.Options{}).Flush())
			if log := strings.Join(logLines(s), "\n"); !strings.Contains(log, c.Logged) {
				t.Errorf("the log lacks %q:\n%s", c.Logged, log)
			}
			if !bytes.Equal(s.Bytes(), make([]byte, diskSize)) {
				t.Error("the disk has changed")
			}
		})
	}
}

// FuzzMessages sends arbitrary bytes to a running device. Each byte of files
// says what to attach to one of the parts that the cuts separate.
func FuzzMessages(f *testing.F) {
	cut := []byte("|||")
	encode := func(m frontend.Message, values ...any) []byte {
		return frontend.Encode(m, frontend.FlagVersion|frontend.FlagNeedReply, frontend.Pack(values...))
	}
	region := frontend.Region{Size: 1 << 16}.Encode()
	f.Add(bytes.Join([][]byte{
		encode(frontend.SetMemTable, uint64(1), region),
		encode(frontend.SetVringKick, uint64(1)),
		encode(frontend.SetVringNum, uint32(1), uint32(8)),
		encode(frontend.SetVringAddr, uint64(1), uint64(0), uint64(512), uint64(256), uint64(0)),
	}, cut), []byte{1, 2})
	f.Add(bytes.Join([][]byte{
		encode(frontend.AddMemRegion, uint64(0), region),
		encode(frontend.SetInflight, uint64(4096), uint64(0), uint16(1), uint16(128)),
		encode(frontend.SetBackendChannel),
		encode(frontend.RemoveMemRegion, uint64(0), region),
	}, cut), []byte{1, 1, 2})
	f.Add(append(encode(frontend.SetLogBase, uint64(48<<20), uint64(0)), encode(frontend.SetFeatures, uint64(1<<26))...), []byte{1})
	f.Add(append(encode(frontend.GetConfig, uint32(0), uint32(4), uint64(0)), encode(frontend.GetVringBase, uint64(0))...), []byte{})
	f.Add(append(encode(frontend.SetConfig, uint32(32), uint32(1), uint32(0), false), encode(frontend.GetInflight, [2]uint64{}, uint32(0x80001))...), []byte{})

	f.Fuzz(func(t *testing.T, stream, files []byte) {
		s := start(t)
		before := countDescriptors(t)
		d := s.Connect(frontend.Options{})
		choices := [][]int{nil, {d.Regions()[0].FD}, {d.Queues[0].CallFD}, {d.InflightFD(), d.Queues[0].KickFD}}
		for i, part := range bytes.Split(stream[:min(len(stream), 2048)], cut) {
			var fds []int
			if i < len(files) && len(part) > 0 {
				fds = choices[int(files[i])%len(choices)]
			}
			if d.Conn().Send(part, fds...) != nil {
				break
			}
		}
		_ = d.Conn().CloseWrite() // fails if the back end was quicker
		assert.OK(t, d.Conn().AwaitHangUp())
		d.Close()

		next := s.Connect(frontend.Options{})
		assert.OK(t, next.Flush())
		next.Close()
		assert.OK(t, s.Close())
		if after := countDescriptors(t); after != before-1 { // less the listener
			t.Errorf("%d descriptors were open, and now %d are", before, after)
		}
	})
}

func countDescriptors(t *testing.T) int {
	entries, err := os.ReadDir("/proc/self/fd")
	assert.OK(t, err)
	return len(entries)
}

// BenchmarkRead measures the transport alone, with a disk that costs one copy.
func BenchmarkRead(b *testing.B) {
	for _, depth := range []int{1, 32} {
		b.Run(fmt.Sprint("depth ", depth), func(b *testing.B) {
			v, err := workload.Connect(start(b).Socket, make([]pattern.ID, diskSize/workload.BlockSize), frontend.Options{Poll: time.Millisecond})
			assert.OK(b, err)
			defer v.Close()
			b.ResetTimer()
			_, err = v.Run(workload.Job{Random: true, Depth: depth, Until: func(issued int) bool { return issued == b.N }})
			assert.OK(b, err)
		})
	}
}
