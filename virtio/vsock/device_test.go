package vsock

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"net"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/virtio"
)

func randomBytes(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

func expectText(t *testing.T, stream net.Conn, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(stream, got); err != nil || string(got) != want {
		t.Fatalf("the host read %q, %v; want %q", got, err, want)
	}
}

func expectClosed(t *testing.T, stream net.Conn) {
	t.Helper()
	if _, err := io.ReadAll(stream); err != nil {
		t.Fatalf("the stream stayed open: %v", err)
	}
}

func TestGuestSendsManyWindowsOnVolunteeredCredit(t *testing.T) {
	for _, guestBuffer := range []uint32{4096, window} {
		d := newDriver(t)
		stream, data := d.connect(1), randomBytes(4*window)
		got := make(chan []byte, 1)
		go func() {
			all, _ := io.ReadAll(io.LimitReader(stream, int64(len(data))))
			got <- all
		}()
		var sent, forwarded uint32
		for int(sent) < len(data) {
			n := min(guestBuffer-(sent-forwarded), uint32(len(data))-sent, 50_000)
			if n == 0 {
				h, _ := d.expect(opCreditUpdate)
				forwarded = h.Forwarded
				continue
			}
			h := packet(1, opData, int(n))
			h.BufAlloc = guestBuffer
			d.send(h, data[sent:][:n])
			sent += n
		}
		if !bytes.Equal(<-got, data) {
			t.Errorf("with a buffer of %d, the host read other bytes than were sent", guestBuffer)
		}
	}
}

func TestHostKeepsToTheGuestsCreditAcrossTheWrap(t *testing.T) {
	const credit, start = 10_000, 1<<32 - 25_000
	d := newDriver(t)
	stream, data := d.connect(1), randomBytes(100_000)
	d.device.(*device).connections[ports{1, openPort}].sent = start
	update := packet(1, opCreditUpdate, 0)
	update.BufAlloc, update.Forwarded = credit, start
	d.send(update, nil)
	go func() {
		_, _ = stream.Write(data)
		_ = stream.Close()
	}()
	var got []byte
	for len(got) < len(data) {
		_, payload := d.expect(opData)
		if got = append(got, payload...); len(got)%credit == 0 && len(got) < len(data) {
			if h, _, ok := d.tryReceive(); ok {
				t.Fatalf("got %+v with no credit left", h)
			}
			update.Forwarded += credit
			d.send(update, nil)
		}
	}
	if !bytes.Equal(got, data) {
		t.Error("the guest read other bytes than were sent")
	}
	if h, _ := d.expect(opShutdown); h.Flags != shutdownSend {
		t.Errorf("the end of the stream came as %+v", h)
	}
}

func TestGuestShutsDown(t *testing.T) {
	d := newDriver(t)
	stream := d.connect(1)
	d.send(packet(1, opData, 4), []byte("last and padding"))
	shutdown := packet(1, opShutdown, 0)
	shutdown.Flags = shutdownSend
	d.send(shutdown, nil)
	expectText(t, stream, "lastEOF")

	_, err := io.WriteString(stream, "answer")
	assert.OK(t, err)
	if _, payload := d.expect(opData); string(payload) != "answer" {
		t.Errorf("after a half-close the guest read %q", payload)
	}
	shutdown.Flags = shutdownReceive
	d.send(shutdown, nil)
	d.expect(opReset)
	expectClosed(t, stream)
}

func TestHostFailuresReset(t *testing.T) {
	d := newDriver(t)
	request := packet(1, opRequest, 0)
	request.DstPort = closedPort
	d.send(request, nil)
	d.expect(opReset)

	assert.OK(t, d.connect(2).Close())
	d.expect(opShutdown)
	d.send(packet(2, opData, 1), []byte("x"))
	d.expect(opReset)
}

func TestConnectionsSurviveAPauseButNotAReboot(t *testing.T) {
	d := newDriver(t)
	stream := d.connect(1)
	d.start()
	d.send(packet(1, opData, 5), []byte("still"))
	expectText(t, stream, "still")
	d.reboot()
	expectClosed(t, stream)
	d.connect(1)
}

func TestBadPacketsEndOnlyTheirConnection(t *testing.T) {
	for name, spoil := range map[string]func(*driver){
		"length beyond the buffer": func(d *driver) { d.send(packet(1, opData, 100), []byte("short")) },
		"huge length":              func(d *driver) { d.send(packet(1, opData, 1<<32-1), nil) },
		"unknown operation":        func(d *driver) { d.send(packet(1, 99, 0), nil) },
		"response":                 func(d *driver) { d.send(packet(1, opResponse, 0), nil) },
		"more than its credit to a host that does not read": func(d *driver) {
			for range 4 {
				d.send(packet(1, opData, window/4), make([]byte, window/4))
			}
			d.send(packet(1, opData, 1), []byte("x"))
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDriver(t)
			victim, bystander := d.connect(1), d.connect(2)
			spoil(d)
			if h, _ := d.expect(opReset); h.DstPort != 1 || len(d.reports) != 1 {
				t.Errorf("reset %+v, reports %v", h, d.reports)
			}
			expectClosed(t, victim)
			d.send(packet(2, opData, 4), []byte("fine"))
			expectText(t, bystander, "fine")
		})
	}
}

func TestMisaddressedPacketsDialNothing(t *testing.T) {
	d := newDriver(t)
	forged, elsewhere, seqpacket := packet(1, opRequest, 0), packet(2, opRequest, 0), packet(3, opRequest, 0)
	forged.SrcCID, elsewhere.DstCID, seqpacket.Type = guestCID+1, guestCID+1, 2
	d.sendRaw(make([]byte, headerSize-1))
	for _, h := range []header{forged, packet(9, opReset, 0), elsewhere, seqpacket, packet(4, opData, 0)} {
		d.send(h, nil)
	}
	for port := uint32(2); port <= 4; port++ {
		if h, _ := d.expect(opReset); h.DstPort != port {
			t.Errorf("reset for port %d, want %d", h.DstPort, port)
		}
	}
	if len(d.reports) != 4 || len(d.device.(*device).connections) > 0 {
		t.Errorf("reports %v, connections %v", d.reports, d.device.(*device).connections)
	}
}

func TestFloodFromAGuestThatLendsNoBuffersIsBounded(t *testing.T) {
	d := newDriver(t)
	for port := range uint32(2000) {
		d.send(packet(port, opRequest, 0), nil)
	}
	if dev := d.device.(*device); len(dev.connections) != maxConnections || len(dev.resets) != maxResets {
		t.Errorf("%d connections and %d resets are held", len(dev.connections), len(dev.resets))
	}
}

func TestBadReceiveBufferBreaksTheQueue(t *testing.T) {
	for at, length := range map[virtio.GPA]uint32{bufferAt: headerSize, 1 << 40: 4096} {
		d := newDriver(t)
		d.send(packet(1, opData, 0), nil)
		d.offer(queueRX, at, length)
		if d.pass() == nil {
			t.Errorf("a buffer of %d bytes at %#x was accepted", length, at)
		}
	}
}

func TestReservedCIDsAreRefused(t *testing.T) {
	dial := func(context.Context, uint32) (io.ReadWriteCloser, error) { return nil, io.EOF }
	for _, cid := range []uint32{0, 1, hostCID, 1<<32 - 1} {
		if _, err := New(Config{CID: cid, Dial: dial}); err == nil {
			t.Errorf("CID %d was accepted", cid)
		}
	}
}

// FuzzPackets sends packets, each led by its size, to a device with one open
// connection. Its limits must hold, and a new connection must still work.
func FuzzPackets(f *testing.F) {
	var seed []byte
	for op := opCreditRequest; op >= opRequest; op-- {
		raw := packet(1, op, 2).encode()
		seed = append(append(append(seed, headerSize+2), raw[:]...), "hi"...)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, input []byte) {
		d := newDriver(t)
		d.connect(1)
		dev := d.device.(*device)
		for len(input) > 0 {
			size := min(int(input[0]), len(input)-1)
			d.sendRaw(input[1:][:size])
			input = input[1+size:]
			if h, _, ok := d.tryReceive(); ok && h.DstCID != guestCID {
				t.Fatalf("sent %+v", h)
			}
			if len(dev.connections) > maxConnections || len(dev.resets) > maxResets {
				t.Fatalf("%d connections and %d resets are held", len(dev.connections), len(dev.resets))
			}
		}
		d.reboot()
		dev.running.Wait()
		d.connect(1)
	})
}
