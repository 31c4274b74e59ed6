package hostile

import (
	"bytes"
	"errors"
	"math"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/frontend"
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
	{"RAM truncated under a buffer", "truncated", truncated(
		func(d *frontend.Disk) error { return d.RAM.Truncate(0) },
		func(d *frontend.Disk) error {
			_, status, err := d.Queues[0].Next()
			return errors.Join(err, want(frontend.IOError, status))
		})},
	{"RAM truncated under a ring", "truncated", truncated(func(d *frontend.Disk) error { return d.Control.Truncate(0) }, hangsUp)},
	{"inflight area truncated", "truncated", truncated(func(d *frontend.Disk) error { return unix.Ftruncate(d.InflightFD(), 0) }, hangsUp)},
	{"region beyond its file", "exceed the file", badRegion(func(r *frontend.Region) { r.Size = 1 << 40 })},
	{"region whose offset wraps", "exceed the file", badRegion(func(r *frontend.Region) { r.Offset = math.MaxUint64 })},
	{"region that wraps", "wraps", badRegion(func(r *frontend.Region) { r.Address = math.MaxUint64 - 4095 })},
	{"region of 64 TiB", "exceeds 8 TiB", badRegion(func(r *frontend.Region) { r.Size = 64 << 40 })},
	{"overlapping regions", "overlaps", refused(func(d *frontend.Disk) error { return d.Conn().AddRegion(d.Regions()[0]) })},
	{"region that cannot be mapped", "mmap", badBytes(encode(frontend.AddMemRegion, uint64(0), frontend.Region{Size: 4096}.Encode()), 1)},
	{"removal of an unknown region", "no region", badBytes(encode(frontend.RemoveMemRegion, uint64(0), frontend.Region{Size: 4096}.Encode()), 0)},
	{"ring outside RAM", "share=on", refused(func(d *frontend.Disk) error { return d.Conn().SetMemory(d.RAM.Regions()...) })},
	{"ring of 100", "power of two", refused(func(d *frontend.Disk) error {
		return d.Conn().Set(frontend.SetVringNum, frontend.Pack(uint32(0), uint32(100)))
	})},
	{"ring beyond its inflight record", "inflight area", refused(func(d *frontend.Disk) error {
		return d.Conn().Set(frontend.SetVringNum, frontend.Pack(uint32(0), uint32(256)))
	})},
}

var messageCases = []Case{
	{"another protocol", "not those of a vhost-user request", badBytes([]byte("GET / HTTP/1.1\r\n\r\n"), 0)},
	{"message of 4 GiB", "exceeds the limit", badBytes(frontend.Pack(frontend.SetFeatures, uint32(frontend.FlagVersion), uint32(math.MaxUint32)), 0)},
	{"unknown request", "not supported", badBytes(encode(1000), 1)},
	{"short payload", "payload has 4 bytes", badBytes(encode(frontend.SetFeatures, uint32(0)), 0)},
	{"200 descriptors", "descriptors", badBytes(encode(frontend.SetOwner), 200)},
	{"memory table without descriptors", "0 descriptors", badBytes(encode(frontend.SetMemTable, uint64(1), frontend.Region{Size: 4096}.Encode()), 0)},
	{"memory table longer than its message", "do not fit", badBytes(encode(frontend.SetMemTable, uint64(8)), 8)},
	{"ring that does not exist", "beyond the device", badBytes(encode(frontend.SetVringNum, uint32(256), uint32(128)), 0)},
	{"kick that is no eventfd", "not an eventfd", badBytes(encode(frontend.SetVringKick, uint64(0)), 1)},
	{"configuration beyond its space", "configuration space", badBytes(encode(frontend.GetConfig, uint32(math.MaxUint32), uint32(1), uint32(0), true), 0)},
	{"inflight area of 64 GiB", "not within", badBytes(encode(frontend.GetInflight, [2]uint64{}, uint32(math.MaxUint32)), 0)},
	{"half a message", "middle of a message", onConn(func(c *frontend.Conn) error {
		return errors.Join(c.Send(encode(frontend.SetFeatures, uint64(0))[:15]), c.CloseWrite())
	})},
	{"flood that never reads", "not read its replies", onConn(func(c *frontend.Conn) error {
		flood := bytes.Repeat(encode(frontend.GetFeatures), 1000)
		for {
			if err := c.Send(flood); errors.Is(err, unix.EPIPE) || errors.Is(err, unix.ECONNRESET) {
				return nil
			} else if err != nil {
				return err
			}
		}
	})},
	{"call descriptor that blocks", "call descriptor block", onDisk(func(d *frontend.Disk) error {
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
