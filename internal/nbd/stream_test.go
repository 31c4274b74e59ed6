package nbd

import (
	"bytes"
	"io"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	client "vhost-dedup/internal/testkit/nbdclient"
)

func TestBadRequestsFailAlone(t *testing.T) {
	const size = MaxPayload + 512
	bothWays(t, size, func(t *testing.T, r *rig, c *client.Client) {
		for _, test := range []struct {
			client.Request
			want syscall.Errno
		}{
			{client.Request{Command: client.Cache, Length: 1}, syscall.EINVAL},
			{client.Request{Command: 999}, syscall.EINVAL},
			{client.Request{Command: client.Read, Flags: client.NoHole, Length: 1}, syscall.EINVAL},
			{client.Request{Command: client.Read, Offset: size, Length: 1}, syscall.EINVAL},
			{client.Request{Command: client.Read, Offset: -1, Length: 2}, syscall.EINVAL},
			{client.Request{Command: client.Read, Length: MaxPayload + 1}, syscall.EINVAL},
			{client.Request{Command: client.Trim, Length: 1<<32 - 1}, syscall.EINVAL},
			{client.Request{Command: client.BlockStatus}, syscall.EINVAL},
			{client.Request{Command: client.Write, Flags: client.FastZero, Data: noise(1, 300_000)}, syscall.EINVAL},
			{client.Request{Command: client.Write, Offset: size - 1, Data: noise(1, BufferBytes+1)}, syscall.ENOSPC},
			{client.Request{Command: client.WriteZeroes, Offset: size, Length: 1}, syscall.ENOSPC},
			{client.Request{Command: client.Read, Offset: size}, 0},
			{client.Request{Command: client.Write}, 0},
		} {
			reply, err := c.Do(test.Request)
			assert.True(t, "the reply is as expected", reply.Errno == test.want && (err == nil) == (test.want == 0))
		}
		frozen := r.open("frozen")
		for _, change := range []client.Request{{Command: client.Write, Data: []byte("x")}, {Command: client.Trim, Length: 1}, {Command: client.WriteZeroes, Length: 1}} {
			_, err := frozen.Do(change)
			assert.Fails(t, err, syscall.EPERM)
		}
		assert.Equal(t, "requests that reached the backend", len(r.submitted()), 0)
		assert.Must(c.Do(client.Request{Command: client.WriteZeroes, Flags: client.FUA | client.NoHole | client.FastZero, Length: size}))
		assert.Must(c.Do(client.Request{Command: client.Flush, Offset: -1, Length: 7}))
	})
}

func TestLargeRequestGoesInPartsOfWholeBlocks(t *testing.T) {
	const offset = 1234
	data := noise(1, 2*BufferBytes+5000)
	bothWays(t, 3*BufferBytes, func(t *testing.T, r *rig, c *client.Client) {
		assert.Must(c.Do(client.Request{Command: client.Write, Flags: client.FUA, Offset: offset, Data: data}))
		parts := r.submitted()
		assert.Equal(t, "parts", len(parts), 3)
		assert.True(t, "they meet between blocks", parts[1].Offset%blockSize == 0 && parts[2].Offset%blockSize == 0)
		assert.True(t, "the last is durable", parts[2].FUA)

		read, flush := client.Request{Command: client.Read, Offset: offset, Length: uint32(len(data))}, client.Request{Command: client.Flush, Cookie: 1}
		assert.OK(t, c.Send(read, flush))
		assert.True(t, "no other reply comes between the parts", bytes.Equal(assert.Must(c.Receive(read)).Data, data))
		assert.Equal(t, "the next reply", assert.Must(c.Receive(flush)).Cookie, 1)
	})
}

func TestFailedPartFailsItsRequest(t *testing.T) {
	data := noise(1, 2*BufferBytes+1)
	bothWays(t, len(data), func(t *testing.T, r *rig, c *client.Client) {
		for _, bad := range []int64{0, BufferBytes, 2 * BufferBytes} {
			r.with(func() { r.bad = bad })
			assert.Fails(t, c.Put(0, data), syscall.EIO)
			reply, err := c.Do(client.Request{Command: client.Read, Length: uint32(len(data))})
			if reply.Message == "" && bad > 0 { // a simple reply has said that all is well
				assert.Fails(t, err, io.ErrUnexpectedEOF)
				c = r.open("disk")
				continue
			}
			assert.Fails(t, err, syscall.EIO)
			assert.True(t, "the message is a string of the protocol", reply.Message == "" || reply.Message == "bad byte")
			assert.OK(t, c.Put(1, []byte("x")))
		}
	})
}

func TestRequestsMayBeCutAnywhere(t *testing.T) {
	const writes, most = 3 * MaxRequests, 2 * inputBytes
	r, random := newRig(t, 32<<20, DefaultLimits()), rand.New(rand.NewPCG(1, 2))
	c := r.open("disk")
	var sent, want []byte
	for i := range writes {
		data := noise(byte(i), random.IntN(most>>random.IntN(18)))
		sent = append(sent, client.Request{Command: client.Write, Cookie: uint64(i), Offset: int64(len(want)), Data: data}.Bytes()...)
		want = append(want, data...)
	}
	go func() {
		for len(sent) > 0 {
			n, err := c.Write(sent[:min(len(sent), 1+random.IntN(most>>random.IntN(18)))])
			if sent = sent[n:]; err != nil {
				return
			}
		}
		_ = c.Send(client.Request{Command: client.Disconnect}) // a failure shows below
	}()
	answered := map[uint64]bool{}
	for range writes {
		answered[assert.Must(c.Receive(client.Request{Command: client.Write})).Cookie] = true
	}
	assert.OK(t, c.AwaitHangUp())
	assert.Equal(t, "requests answered", len(answered), writes)
	assert.True(t, "the disk has the data", bytes.Equal(assert.Must(r.open("disk").Get(0, len(want))), want))
}

func TestRequestsUnderWayAreBounded(t *testing.T) {
	for length, want := range map[uint32]int{1: MaxRequests, 1 << 20: BufferBytes >> 20} {
		r := newRig(t, 1<<20, DefaultLimits())
		r.with(func() { r.stalling = true })
		c := r.open("disk")
		assert.OK(t, c.Send(slices.Repeat([]client.Request{{Command: client.Read, Length: length}}, 2*MaxRequests)...))
		assert.Eventually(t, "the requests are under way", func() bool { return len(r.submitted()) >= want })
		assert.OK(t, c.Close())
		assert.Eventually(t, "the hang-up is seen", func() (seen bool) {
			r.with(func() { seen = slices.Equal(r.hangUps, []bool{true}) })
			return seen
		})
		assert.Equal(t, "requests", len(r.submitted()), want)
	}
}

func TestStalledClientsHoldUpNeitherOthersNorClose(t *testing.T) {
	r := newRig(t, 1<<20, DefaultLimits())
	assert.OK(t, r.open("disk").Send(slices.Repeat([]client.Request{{Command: client.Read, Length: 1 << 20}}, 100)...))
	assert.Must(r.open("disk").Write(client.Request{Command: client.Write, Data: noise(1, 8192)}.Bytes()[:5000]))
	r.dial()
	assert.Equal(t, "what half a write has left", string(assert.Must(r.open("disk").Get(0, 4))), "\x00\x00\x00\x00")
	assert.OK(t, r.Close())
	assert.True(t, "none counts as having hung up", slices.Equal(r.hangUps, []bool{false, false, false}))
}

func TestViolationDropsTheConnection(t *testing.T) {
	r := newRig(t, 1<<20, DefaultLimits())
	for _, sent := range [][]byte{noise(1, requestBytes), client.Request{Command: client.Write, Length: MaxPayload + 1}.Bytes()} {
		c := r.open("disk")
		assert.Must(c.Write(sent))
		assert.OK(t, c.AwaitHangUp())
	}
}

func TestBufferNeverGivesAPageTwice(t *testing.T) {
	var b buffer
	var owned [bufferPages]bool
	var taken []span
	random := rand.New(rand.NewPCG(1, 2))
	for range 5000 {
		pages := 1 + random.IntN(bufferPages>>random.IntN(10))
		s, ok := b.take(pages*blockSize - random.IntN(blockSize))
		if ok {
			assert.True(t, "the pages were free", s.pages == pages && !slices.Contains(owned[s.first:][:pages], true))
			taken = append(taken, s)
		} else {
			for first := 0; first+pages <= bufferPages; first++ {
				if !slices.Contains(owned[first:][:pages], true) {
					t.Fatalf("%d pages at %d were overlooked", pages, first)
				}
			}
			i := random.IntN(len(taken))
			s = taken[i]
			b.giveBack(s)
			taken = slices.Delete(taken, i, i+1)
		}
		copy(owned[s.first:], slices.Repeat([]bool{ok}, s.pages))
	}
}

// FuzzClient sends any bytes. The rig's backend panics at a request that it should not get.
func FuzzClient(f *testing.F) {
	flags, enter := client.Pack(uint32(3)), client.OptionBytes(client.OptGo, client.Pack("disk", uint16(1), uint16(3)))
	requests := slices.Concat(
		client.Request{Command: client.Write, Offset: 5, Data: []byte("data")}.Bytes(), client.Request{Command: client.Read, Length: BufferBytes + 1}.Bytes(),
		client.Request{Command: client.BlockStatus, Length: 9}.Bytes(), client.Request{Command: client.WriteZeroes, Flags: client.FUA, Length: 9}.Bytes(),
		client.Request{Command: client.Disconnect}.Bytes())
	f.Add(slices.Concat(flags, client.OptionBytes(client.OptList, nil), enter, requests))
	f.Add(slices.Concat(client.Pack(uint32(0)), client.OptionBytes(client.OptExportName, []byte("frozen")), requests))
	f.Add(slices.Concat(flags, client.OptionBytes(client.OptStructured, nil), client.OptionBytes(client.OptListContexts, client.Pack("disk", uint32(1), "qemu:")),
		client.OptionBytes(client.OptSetContexts, client.Pack("disk", uint32(2), "base:allocation", "qemu:dirty-bitmap:a")), enter, requests))
	r := newRig(f, BufferBytes+2*blockSize, DefaultLimits())
	f.Fuzz(func(t *testing.T, sent []byte) {
		r.with(func() { r.seen, r.hangUps, r.bad = nil, nil, int64(len(sent)%2*(BufferBytes+1)-1) })
		c := assert.Must(client.Connect(r.socket))
		defer c.Close()
		go func() {
			_, _ = c.Write(sent) // the server may hang up first
			_ = c.CloseWrite()
		}()
		if _, err := io.Copy(io.Discard, c.UnixConn); err != nil {
			assert.Fails(t, err, syscall.ECONNRESET)
		}
	})
}
