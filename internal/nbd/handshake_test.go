package nbd

import (
	"bytes"
	"errors"
	"io"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	client "vhost-dedup/internal/testkit/nbdclient"
)

func refusal(err error) uint32 {
	refused, _ := errors.AsType[client.RefusalError](err)
	return refused.Kind
}

func TestRefusedOptionsLeaveTheHandshakeUsable(t *testing.T) {
	c := newRig(t, 1<<20, DefaultLimits()).dial()
	for what, test := range map[string]struct {
		option uint32
		data   []byte
		want   uint32
	}{
		"TLS":                      {client.OptStartTLS, nil, client.Unsupported},
		"an unknown option":        {999, noise(1, 5000), client.Unsupported},
		"a list with data":         {client.OptList, []byte{0}, client.Invalid},
		"a name beyond the data":   {client.OptGo, client.Pack(uint32(1<<32-1), uint16(0)), client.Invalid},
		"requests beyond the data": {client.OptGo, client.Pack("disk", uint16(2), uint16(3)), client.Invalid},
		"data beyond the requests": {client.OptInfo, client.Pack("disk", uint16(0), uint8(0)), client.Invalid},
		"endless queries":          {client.OptListContexts, client.Pack("disk", uint32(1<<32-1)), client.Invalid},
		"contexts with no chunks":  {client.OptSetContexts, client.Pack("disk", uint32(1), "base:allocation"), client.Invalid},
		"contexts of nothing":      {client.OptListContexts, client.Pack("absent", uint32(0)), client.Unknown},
		"an unknown export":        {client.OptGo, client.Pack(strings.Repeat("é", 5000), uint16(0)), client.Unknown},
		"an export that is in use": {client.OptGo, client.Pack("taken", uint16(0)), client.Policy},
	} {
		_, err := c.Option(test.option, test.data)
		assert.Equal(t, what, refusal(err), test.want)
		assert.True(t, "the message is a string of the protocol", len(err.Error()) < maxString+30 && strings.ToValidUTF8(err.Error(), "?") == err.Error())
	}
	names := assert.Must(c.Option(client.OptList, nil))
	assert.Equal(t, "the list", string(bytes.Join(names, nil)), string(client.Pack("disk", "frozen", "taken")))
	assert.OK(t, c.Info(client.OptInfo, "frozen"))
	assert.Equal(t, "a read-only export's flags", c.Flags, 0b1_0000_1111)
	replies := assert.Must(c.Option(client.OptGo, client.Pack("disk", uint16(2), uint16(1), uint16(3))))
	assert.Equal(t, "the name, the block sizes and the export", string(bytes.Join(replies, nil)), string(client.Pack(
		uint16(1), []byte("disk"), uint16(3), uint32(1), uint32(4096), uint32(32<<20), uint16(0), uint64(1<<20), uint16(0b1001_0110_1101))))
	assert.OK(t, c.Put(1, []byte("x")))
}

func TestExportName(t *testing.T) {
	r := newRig(t, 1<<20, DefaultLimits())
	c := r.dial()
	assert.Must(c.Write(append(client.OptionBytes(client.OptExportName, []byte("disk")), client.Request{Command: client.Flush}.Bytes()...)))
	answer := make([]byte, 10)
	assert.Must(io.ReadFull(c, answer))
	assert.Equal(t, "the size", wire.Uint64(answer), 1<<20)
	assert.Equal(t, "a request that came with it", assert.Must(c.Receive(client.Request{Command: client.Flush})).Errno, 0)

	c = r.dial()
	assert.Must(c.Write(client.OptionBytes(client.OptExportName, []byte("taken"))))
	assert.OK(t, c.AwaitHangUp())
}

func TestContexts(t *testing.T) {
	r := newRig(t, 1<<20, DefaultLimits())
	c := r.dial()
	assert.Must(c.Option(client.OptStructured, nil))
	const base, monday, both = "base:allocation", "qemu:dirty-bitmap:monday", "qemu:dirty-bitmap:monday qemu:dirty-bitmap:tuesday"
	for _, test := range []struct{ queries, listed, selected string }{
		{"", base + " " + both, ""},
		{"base:", base, ""},
		{"qemu:", both, ""},
		{"qemu:dirty-bitmap: " + monday, both, monday},
		{"x-other: : base:other qemu:allocation-depth qemu:dirty-bitmap:absent", "", ""},
		{monday + " " + base + " " + monday, base + " " + monday, base + " " + monday},
	} {
		for option, want := range map[uint32]string{client.OptListContexts: test.listed, client.OptSetContexts: test.selected} {
			assert.Equal(t, test.queries, strings.Join(assert.Must(c.Contexts(option, "disk", strings.Fields(test.queries)...)), " "), want)
		}
	}
	var many []string
	for i := range MaxContexts + 1 {
		many = append(many, bitmapPrefix+strconv.Itoa(i))
	}
	_, err := c.Contexts(client.OptSetContexts, "disk", many...)
	assert.Equal(t, "too many", refusal(err), client.TooBig)

	assert.Must(c.Contexts(client.OptSetContexts, "frozen", base))
	assert.OK(t, c.Info(client.OptGo, "disk"))
	status := client.Request{Command: client.BlockStatus, Length: 1 << 20}
	_, err = c.Do(status)
	assert.Fails(t, err, syscall.EINVAL)

	c = r.open("disk", many[1:]...)
	for flags, extents := range map[uint16]int{0: MaxExtents, client.One: 1} {
		status.Flags = flags
		reply := assert.Must(c.Do(status))
		assert.Equal(t, "contexts", len(reply.Extents), MaxContexts)
		assert.Equal(t, "extents", len(reply.Extents[MaxContexts-1]), extents)
	}
}

func TestBrokenHandshakeIsDropped(t *testing.T) {
	r := newRig(t, 1<<20, DefaultLimits())
	c := r.dial()
	assert.Must(c.Write(noise(1, 16)))
	assert.OK(t, c.AwaitHangUp())

	c = r.dial()
	assert.Must(c.Write(client.Pack([]byte("IHAVEOPT"), uint32(client.OptGo), uint32(maxOptionBytes+1))))
	assert.True(t, "an option that is too long is refused", bytes.Contains(assert.Must(io.ReadAll(c)), client.Pack(uint32(client.TooBig))))

	c = r.dial()
	assert.Must(c.Option(client.OptAbort, nil))
	assert.OK(t, c.AwaitHangUp())
}

func TestSilenceEndsOnlyAHandshake(t *testing.T) {
	limits := DefaultLimits()
	limits.Silence = 50 * time.Millisecond
	r := newRig(t, 1<<20, limits)
	var open, silent *client.Client
	assert.Eventually(t, "both are quick enough", func() bool {
		if open == nil {
			open, _ = client.Open(r.socket, "disk")
		}
		if open != nil {
			silent, _ = client.Dial(r.socket)
		}
		return silent != nil
	})
	defer open.Close()
	defer silent.Close()
	assert.OK(t, silent.AwaitHangUp())
	assert.OK(t, open.Put(0, []byte("x")))
}

func TestSilentClientsGiveWayToOthers(t *testing.T) {
	r := newRig(t, 1<<20, Limits{Connections: 9, PerProcess: 9, Handshakes: 2, Grace: time.Millisecond, Silence: time.Hour})
	open, first, second := r.open("disk"), r.dial(), r.dial()
	assert.OK(t, r.open("disk").Put(0, []byte("x")))
	assert.OK(t, first.AwaitHangUp())
	assert.OK(t, second.Info(client.OptGo, "disk"))
	assert.OK(t, open.Put(0, []byte("x")))
}

func TestConnectionsAreLimited(t *testing.T) {
	for _, limits := range []Limits{{Connections: 2, PerProcess: 9}, {Connections: 9, PerProcess: 2}} {
		limits.Handshakes, limits.Silence = 9, time.Hour
		r := newRig(t, 1<<20, limits)
		first, _ := r.open("disk"), r.open("disk")
		_, err := client.Dial(r.socket)
		assert.Fails(t, err, io.EOF)
		assert.OK(t, first.Send(client.Request{Command: client.Disconnect}))
		assert.OK(t, first.AwaitHangUp())
		r.open("disk")
	}
}
