package blk_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"go.uber.org/goleak"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/memdisk"
	"vhost-dedup/virtio/blk"
)

const diskSize = 1 << 20

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestRandomRequestsInAnyFraming(t *testing.T) {
	for _, decline := range []frontend.Features{0, frontend.FeatureIndirect, frontend.FeatureEventIdx} {
		t.Run(fmt.Sprintf("without %#x", decline), func(t *testing.T) {
			source := rand.NewChaCha8([32]byte{})
			random := rand.New(source)
			s := memdisk.Start(t, blk.Options{Size: diskSize})
			d := s.Connect(frontend.Options{Decline: decline, FirstIndex: 65400, Split: func(n int) int { return 1 + random.IntN(n) }})
			// The buffer straddles two regions, at no particular alignment.
			buffer := d.RAM.Slice(int(d.RAM.Regions()[0].Size)-1001, 64<<10)

			model := make([]byte, diskSize)
			for range 500 {
				length := random.IntN(len(buffer.Bytes)/512+1) * 512
				offset := random.IntN((diskSize-length)/512+1) * 512
				r := frontend.Request{Offset: int64(offset), Data: buffer.Slice(0, length), Length: int64(length)}
				r.Type = []frontend.Type{frontend.Read, frontend.Write, frontend.Write, frontend.WriteZeroes}[random.IntN(4)]
				_, _ = source.Read(r.Data.Bytes)
				assert.OK(t, d.Queues[0].Do(r))
				switch want := model[offset:][:length]; r.Type {
				case frontend.Write:
					copy(want, r.Data.Bytes)
				case frontend.WriteZeroes:
					clear(want)
				default:
					if !bytes.Equal(r.Data.Bytes, want) {
						t.Fatalf("read of %d bytes at %d is wrong", length, offset)
					}
				}
			}
			if !bytes.Equal(s.Bytes(), model) {
				t.Error("the disk differs from the model")
			}
		})
	}
}

func TestHeaderAndStatusShareDescriptorsWithData(t *testing.T) {
	s := memdisk.Start(t, blk.Options{Size: diskSize})
	d := s.Connect(frontend.Options{})
	in, out, sector := d.RAM.Page(0), d.RAM.Page(2), bytes.Repeat([]byte{7}, 512)
	do := func(request []byte, writable uint32) {
		t.Helper()
		copy(in.Bytes, request)
		out.Bytes[writable-1] = byte(frontend.Unanswered)
		written, err := d.Queues[0].DoRaw(0,
			frontend.Descriptor{Address: in.Address, Length: uint32(len(request)), Flags: frontend.DescriptorNext, Next: 1},
			frontend.Descriptor{Address: out.Address, Length: writable, Flags: frontend.DescriptorWrite})
		assert.OK(t, errors.Join(err, frontend.Status(out.Bytes[writable-1]).Err()))
		if written != writable {
			t.Errorf("the used length is %d, want %d", written, writable)
		}
	}
	const priority = uint32(0x4004)
	do(frontend.Pack(frontend.Write, priority, uint64(3), sector), 1)
	do(frontend.Pack(frontend.Read, priority, uint64(3)), 513)
	if !bytes.Equal(out.Bytes[:512], sector) {
		t.Error("read back other bytes")
	}
}

func TestIndirectTableLongerThanTheRing(t *testing.T) {
	s := memdisk.Start(t, blk.Options{Size: diskSize})
	d := s.Connect(frontend.Options{Split: func(n int) int { return min(n, 1024) }})
	want := bytes.Repeat([]byte("windows!"), 513*1024/8)
	_, err := d.WriteAt(want, 0)
	assert.OK(t, err)
	if !bytes.HasPrefix(s.Bytes(), want) {
		t.Error("the disk lacks the data")
	}
}

func TestFailedReadIsZeroFilled(t *testing.T) {
	s := memdisk.Start(t, blk.Options{Size: diskSize})
	s.SetPolicy(func(memdisk.Record) memdisk.Action { return memdisk.Fail })
	d := s.Connect(frontend.Options{})
	buffer := d.RAM.Alloc(128 << 10)
	copy(buffer.Bytes, bytes.Repeat([]byte{1}, len(buffer.Bytes)))
	if err := d.Queues[0].Do(frontend.Request{Type: frontend.Read, Data: buffer}); !errors.Is(err, frontend.IOError) {
		t.Fatalf("got %v, want an I/O error", err)
	}
	if bytes.Contains(buffer.Bytes, []byte{1}) {
		t.Error("the buffer keeps old bytes")
	}
}

func TestSerial(t *testing.T) {
	for serial, want := range map[string]string{"short": "short", "0123456789abcdefghijkl": "0123456789abcdefghij"} {
		got, err := memdisk.Start(t, blk.Options{Size: diskSize, Serial: serial}).Connect(frontend.Options{}).Serial()
		if err != nil || got != want {
			t.Errorf("got %q, %v; want %q", got, err, want)
		}
	}
}

func TestReadOnlyDiskRefusesChanges(t *testing.T) {
	s := memdisk.Start(t, blk.Options{Size: diskSize, ReadOnly: true})
	d := s.Connect(frontend.Options{})
	if d.Features&frontend.FeatureReadOnly == 0 {
		t.Error("the disk does not say that it is read-only")
	}
	for _, kind := range []frontend.Type{frontend.Write, frontend.Discard, frontend.WriteZeroes} {
		if err := d.Queues[0].Do(frontend.Request{Type: kind, Data: d.RAM.Page(0), Length: 4096}); !errors.Is(err, frontend.IOError) {
			t.Errorf("type %d: got %v, want an I/O error", kind, err)
		}
	}
	assert.OK(t, d.Queues[0].Do(frontend.Request{Type: frontend.Read, Data: d.RAM.Page(0)}))
	if got := s.Submitted(1); len(got) != 1 {
		t.Errorf("the backend saw %v", got)
	}
}

func TestWritesAreDurableUnlessTheDriverFlushes(t *testing.T) {
	saved := make(chan bool, 10)
	s := memdisk.Start(t, blk.Options{Size: diskSize, SaveWriteThrough: func(on bool) error { saved <- on; return nil }})
	expect := func(d *frontend.Disk, when string, durable bool) {
		t.Helper()
		assert.OK(t, d.Queues[0].Do(frontend.Request{Type: frontend.Write, Data: d.RAM.Page(0)}))
		if all := s.Submitted(1); all[len(all)-1].Durable != durable {
			t.Errorf("%s: Durable is not %v", when, durable)
		}
	}
	firmware := s.Connect(frontend.Options{Decline: frontend.FeatureFlush | frontend.FeatureConfigWCE})
	expect(firmware, "without FLUSH", true)
	firmware.Close()

	d := s.Connect(frontend.Options{})
	expect(d, "by default", false)
	assert.OK(t, d.SetWriteback(false))
	expect(d, "in write-through mode", true)
	assert.OK(t, d.Reconnect())
	expect(d, "after reconnecting", true)
	assert.OK(t, d.SetWriteback(true))
	expect(d, "back in write-back mode", false)
	if len(saved) != 2 || !<-saved || <-saved {
		t.Error("the two changes were not saved in order")
	}
}

func TestConfigurationSpace(t *testing.T) {
	d := memdisk.Start(t, blk.Options{Size: diskSize, WriteThrough: true}).Connect(frontend.Options{})
	whole, err := d.Config(0, 96)
	assert.OK(t, err)
	le := binary.LittleEndian
	if le.Uint64(whole) != diskSize/512 || le.Uint32(whole[12:]) != 126 || le.Uint32(whole[20:]) != 512 ||
		whole[frontend.ConfigWriteback] != 0 || slices.Max(whole[60:]) != 0 {
		t.Errorf("the configuration is %x", whole)
	}
	for _, c := range []struct{ asked, meant, n int }{{0, 0, 57}, {20, 20, 4}, {0x100, 0, 60}} {
		if part, err := d.Config(c.asked, c.n); err != nil || !bytes.Equal(part, whole[c.meant:][:c.n]) {
			t.Errorf("%d bytes at %d: got %x, %v", c.n, c.asked, part, err)
		}
	}
}

func TestGeometry(t *testing.T) {
	type geometry struct{ sectors, logical, physical, minIO, discard uint32 }
	for _, c := range []struct {
		options blk.Options
		want    geometry
	}{
		{blk.Options{}, geometry{diskSize / 512, 512, 4096, 4096, 4096}},
		{blk.Options{SectorSize: 4096}, geometry{diskSize / 512, 4096, 4096, 4096, 4096}},
		{blk.Options{SectorSize: 4096, DiscardGranularity: 32 << 10}, geometry{diskSize / 512, 4096, 4096, 4096, 32 << 10}},
	} {
		c.options.Size = diskSize
		p, err := memdisk.Start(t, c.options).Connect(frontend.Options{}).Config(0, 60)
		assert.OK(t, err)
		le := binary.LittleEndian
		logical := le.Uint32(p[20:])
		got := geometry{le.Uint32(p), logical, logical << p[24], logical * uint32(le.Uint16(p[26:])), 512 * le.Uint32(p[44:])}
		if got != c.want {
			t.Errorf("got %+v, want %+v", got, c.want)
		}
	}
}

func TestBackendHoldsABoundedAmount(t *testing.T) {
	for name, c := range map[string]struct{ length, limit int }{
		"requests": {512, blk.MaxInflight},
		"bytes":    {1 << 20, 64},
	} {
		t.Run(name, func(t *testing.T) {
			s := memdisk.Start(t, blk.Options{Size: diskSize})
			s.SetPolicy(func(memdisk.Record) memdisk.Action { return memdisk.Hold })
			d := s.Connect(frontend.Options{QueueSize: 2048})
			q, offered := d.Queues[0], c.limit+50
			for tag := range offered {
				assert.OK(t, q.Submit(tag, frontend.Request{Type: frontend.Read, Data: d.RAM.Slice(0, c.length)}))
			}
			assert.OK(t, q.Kick())
			s.Submitted(c.limit)
			for polls := s.Polls(); s.Polls() < polls+3; {
				_, err := d.Size() // wakes the loop
				assert.OK(t, err)
			}
			if got := len(s.Submitted(0)); got != c.limit {
				t.Errorf("the backend holds %d requests, want %d", got, c.limit)
			}
			s.SetPolicy(nil)
			for range offered {
				_, status, err := q.Next()
				assert.OK(t, errors.Join(err, status.Err()))
			}
		})
	}
}

func TestFullRingStarvesNoOther(t *testing.T) {
	const flood = 500
	s := memdisk.Start(t, blk.Options{Size: diskSize})
	d := s.Connect(frontend.Options{Queues: 3, QueueSize: 512})
	for i, q := range d.Queues {
		assert.OK(t, q.Enable(false))
		requests := []frontend.Request{{Type: frontend.Flush}}
		if i != 0 {
			requests = slices.Repeat([]frontend.Request{{Type: frontend.Read}}, flood)
		}
		for tag, r := range requests {
			assert.OK(t, q.Submit(tag, r))
		}
		assert.OK(t, q.Kick())
	}
	// Without the protocol bit, this enables all rings at the same moment.
	assert.OK(t, d.Conn().Set(frontend.SetFeatures, frontend.Pack(d.Features&^frontend.FeatureProtocol)))
	place := slices.IndexFunc(s.Submitted(2*flood+1), func(r memdisk.Record) bool { return r.Op == blk.OpFlush })
	if place >= flood {
		t.Errorf("the lone request waited for %d others", place)
	}
}
