package hostile

import (
	"errors"

	"vhost-dedup/internal/testkit/frontend"
)

// badLog expects the back end to hang up over what f does with a dirty log.
func badLog(f func(d *frontend.Disk, log *frontend.Log) error) func(string) error {
	return refused(func(d *frontend.Disk) error {
		log, err := d.NewLog()
		if err != nil {
			return err
		}
		defer log.Close()
		return f(d, log)
	})
}

func logOfSize(size int) func(string) error {
	return badLog(func(d *frontend.Disk, log *frontend.Log) error {
		log.Size = size
		return d.Log(log)
	})
}

var logCases = []Case{
	{Name: "log too small", Logged: "too small", Run: logOfSize(8)},
	{Name: "log of no bytes", Logged: "is empty", Run: logOfSize(0)},
	{Name: "log beyond its file", Logged: "exceed the file", Run: logOfSize(1 << 30)},
	{Name: "log of 1 TiB", Logged: "over 32 GiB", Run: logOfSize(1 << 40)},
	{Name: "log without a descriptor", Logged: "0 descriptors", Run: badBytes(encode(frontend.SetLogBase, uint64(8), uint64(0)), 0)},
	{Name: "log misaligned", Logged: "misaligned", Run: badBytes(encode(frontend.SetLogBase, uint64(8), uint64(1)), 1)},
	{Name: "log truncated", Logged: "truncated", Run: badLog(func(d *frontend.Disk, log *frontend.Log) error {
		return errors.Join(d.Log(log), log.Truncate(0), d.Flush(), d.Flush())
	})},
	{Name: "memory added beyond the log", Logged: "too small", Run: badLog(func(d *frontend.Disk, log *frontend.Log) error {
		r := d.Regions()[0]
		r.Address = 1 << 50
		return errors.Join(d.Log(log), d.Conn().AddRegion(r))
	})},
}
