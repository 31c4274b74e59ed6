package hostile

import (
	"bytes"
	"errors"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/frontend"
)

func encode(m frontend.Message, values ...any) []byte {
	return frontend.Encode(m, frontend.FlagVersion, frontend.Pack(values...))
}

// badBytes sends bytes, with that many descriptors of /dev/null.
func badBytes(p []byte, files int) func(string) error {
	return onConn(func(c *frontend.Conn) error {
		null, err := os.Open(os.DevNull)
		if err != nil {
			return err
		}
		defer null.Close()
		return c.Send(p, slices.Repeat([]int{int(null.Fd())}, files)...)
	})
}

// refused expects the back end to refuse f's message and hang up.
func refused(f func(d *frontend.Disk) error) func(string) error {
	return onDisk(func(d *frontend.Disk) error {
		if f(d) == nil {
			return errors.New("the back end accepted the message")
		}
		return d.Conn().AwaitHangUp()
	})
}

// badRegion adds a region that change has spoiled.
func badRegion(change func(r *frontend.Region)) func(string) error {
	return refused(func(d *frontend.Disk) error {
		r := d.Regions()[0]
		r.Address = nowhere
		change(&r)
		return d.Conn().AddRegion(r)
	})
}

// truncated queues a read, and lets the back end see it after cut has run.
func truncated(cut func(d *frontend.Disk) error, outcome func(d *frontend.Disk) error) func(string) error {
	return onDisk(func(d *frontend.Disk) error {
		q := d.Queues[0]
		read := frontend.Request{Type: frontend.Read, Data: d.RAM.Page(0)}
		if err := errors.Join(q.Enable(false), q.Submit(0, read), q.Kick(), cut(d)); err != nil {
			return err
		}
		_ = q.Enable(true) // the back end may hang up at once
		return outcome(d)
	})
}

func hangsUp(d *frontend.Disk) error { return d.Conn().AwaitHangUp() }

var memoryCases = []Case{
	{Name: "RAM truncated under a buffer", Logged: "truncated", Run: truncated(
		func(d *frontend.Disk) error { return d.RAM.Truncate(0) },
		func(d *frontend.Disk) error {
			_, status, err := d.Queues[0].Next()
			return errors.Join(err, want(frontend.IOError, status))
		})},
	{Name: "RAM truncated under a ring", Logged: "truncated", Run: truncated(func(d *frontend.Disk) error { return d.Control.Truncate(0) }, hangsUp)},
	{Name: "inflight area truncated", Logged: "truncated", Run: truncated(func(d *frontend.Disk) error { return unix.Ftruncate(d.InflightFD(), 0) }, hangsUp)},
	{Name: "region beyond its file", Logged: "exceed the file", Run: badRegion(func(r *frontend.Region) { r.Size = 1 << 40 })},
	{Name: "region whose offset wraps", Logged: "exceed the file", Run: badRegion(func(r *frontend.Region) { r.Offset = math.MaxUint64 })},
	{Name: "region that wraps", Logged: "wraps", Run: badRegion(func(r *frontend.Region) { r.Address = math.MaxUint64 - 4095 })},
	{Name: "region of 64 TiB", Logged: "exceeds 8 TiB", Run: badRegion(func(r *frontend.Region) { r.Size = 64 << 40 })},
	{Name: "overlapping regions", Logged: "overlaps", Run: refused(func(d *frontend.Disk) error { return d.Conn().AddRegion(d.Regions()[0]) })},
	{Name: "region that cannot be mapped", Logged: "mmap", Run: badBytes(encode(frontend.AddMemRegion, uint64(0), frontend.Region{Size: 4096}.Encode()), 1)},
	{Name: "removal of an unknown region", Logged: "no region", Run: badBytes(encode(frontend.RemoveMemRegion, uint64(0), frontend.Region{Size: 4096}.Encode()), 0)},
	{Name: "ring of 100", Logged: "power of two", Run: refused(func(d *frontend.Disk) error {
		return d.Conn().Set(frontend.SetVringNum, frontend.Pack(uint32(0), uint32(100)))
	})},
	{Name: "ring beyond its inflight record", Logged: "inflight area", Run: refused(func(d *frontend.Disk) error {
		small := frontend.Pack(uint64(4096), uint64(0), uint16(1), uint16(64))
		return d.Conn().Set(frontend.SetInflight, small, d.InflightFD())
	})},
	{Name: "ring of 65,536", Logged: "exceeds 32768", Run: refused(func(d *frontend.Disk) error {
		return d.Conn().Set(frontend.SetVringNum, frontend.Pack(uint32(0), uint32(1<<16)))
	})},
}

var messageCases = []Case{
	{Name: "another protocol", Logged: "not those of a vhost-user request", Run: badBytes([]byte("GET / HTTP/1.1\r\n\r\n"), 0)},
	{Name: "message of 4 GiB", Logged: "exceeds the limit", Run: badBytes(frontend.Pack(frontend.SetFeatures, uint32(frontend.FlagVersion), uint32(math.MaxUint32)), 0)},
	{Name: "unknown request", Logged: "not supported", Run: badBytes(encode(1000), 1)},
	{Name: "short payload", Logged: "payload has 4 bytes", Run: badBytes(encode(frontend.SetFeatures, uint32(0)), 0)},
	{Name: "200 descriptors", Logged: "descriptors", Run: badBytes(encode(frontend.SetOwner), 200)},
	{Name: "memory table without descriptors", Logged: "0 descriptors", Run: badBytes(encode(frontend.SetMemTable, uint64(1), frontend.Region{Size: 4096}.Encode()), 0)},
	{Name: "memory table longer than its message", Logged: "do not fit", Run: badBytes(encode(frontend.SetMemTable, uint64(8)), 8)},
	{Name: "ring that does not exist", Logged: "beyond the device", Run: badBytes(encode(frontend.SetVringNum, uint32(256), uint32(128)), 0)},
	{Name: "kick that is no eventfd", Logged: "not an eventfd", Run: badBytes(encode(frontend.SetVringKick, uint64(0)), 1)},
	{Name: "configuration beyond its space", Logged: "configuration space", Run: badBytes(encode(frontend.GetConfig, uint32(math.MaxUint32), uint32(1), uint32(0), true), 0)},
	{Name: "inflight area of 64 GiB", Logged: "not within", Run: badBytes(encode(frontend.GetInflight, [2]uint64{}, uint32(math.MaxUint32)), 0)},
	{Name: "start without a handshake", Logged: "QEMU must be restarted", Run: badBytes(encode(frontend.GetInflight, [2]uint64{}, uint16(1), uint16(128)), 0)},
	{Name: "half a message", Logged: "middle of a message", Run: onConn(func(c *frontend.Conn) error {
		return errors.Join(c.Send(encode(frontend.SetFeatures, uint64(0))[:15]), c.CloseWrite())
	})},
	{Name: "flood that never reads", Logged: "not read its replies", Slow: true, Run: onConn(func(c *frontend.Conn) error {
		flood := bytes.Repeat(encode(frontend.GetFeatures), 1000)
		for {
			if err := c.Send(flood); errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})},
	{Name: "call descriptor that blocks", Logged: "call descriptor block", Slow: true, Run: onDisk(func(d *frontend.Disk) error {
		call, err := unix.Eventfd(0, unix.EFD_CLOEXEC)
		if err != nil {
			return err
		}
		defer unix.Close(call)
		if _, err := unix.Write(call, frontend.Pack(uint64(math.MaxUint64-1))); err != nil {
			return err
		}
		// Full, it must be harmless. Then take back the flag that made it so.
		if err := errors.Join(d.Conn().Set(frontend.SetVringCall, frontend.Pack(uint64(0)), call), unix.SetNonblock(call, false)); err != nil {
			return err
		}
		_ = d.Queues[0].Enable(true) // restarts the ring, which interrupts
		return hangsUp(d)
	})},
}
