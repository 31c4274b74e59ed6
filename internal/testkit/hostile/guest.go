package hostile

import (
	"errors"
	"math"

	"vhost-dedup/internal/testkit/frontend"
)

type descriptor = frontend.Descriptor

const (
	next     = frontend.DescriptorNext
	writable = frontend.DescriptorWrite
	indirect = frontend.DescriptorIndirect

	// nowhere is an address that no region covers.
	nowhere = 1 << 50
)

// brokenChain offers a chain that leaves the back end no way to answer.
// Its descriptors may use the given page of RAM.
func brokenChain(build func(page frontend.Buffer) []descriptor) func(string) error {
	return onDisk(func(d *frontend.Disk) error {
		_, err := d.Queues[0].DoRaw(0, build(d.RAM.Page(0))...)
		return want(frontend.ErrDisconnected, err)
	})
}

// brokenTable is brokenChain for an indirect table.
func brokenTable(build func(page frontend.Buffer) []descriptor) func(string) error {
	return brokenChain(func(page frontend.Buffer) []descriptor {
		table := build(page)
		frontend.PutDescriptors(page, table...)
		return []descriptor{{Address: page.Address, Length: uint32(len(table) * frontend.DescriptorSize), Flags: indirect}}
	})
}

func cycle(page frontend.Buffer) []descriptor {
	return []descriptor{{Address: page.Address, Length: 16, Flags: next, Next: 1}, {Address: page.Address, Length: 1, Flags: next}}
}

func only(chain ...descriptor) func(frontend.Buffer) []descriptor {
	return func(frontend.Buffer) []descriptor { return chain }
}

var ringCases = []Case{
	{Name: "descriptor loop", Logged: "loops", Run: brokenChain(cycle)},
	{Name: "loop in an indirect table", Logged: "loops", Run: brokenTable(cycle)},
	{Name: "next beyond the table", Logged: "outside a table", Run: brokenChain(only(descriptor{Flags: next, Next: 128}))},
	{Name: "next beyond an indirect table", Logged: "outside a table", Run: brokenTable(only(descriptor{Flags: next, Next: 1}))},
	{Name: "nested indirect tables", Logged: "nested", Run: brokenTable(only(descriptor{Length: 16, Flags: indirect}))},
	{Name: "indirect table outside RAM", Logged: "indirect table at", Run: brokenChain(only(descriptor{Address: nowhere, Length: 16, Flags: indirect}))},
	{Name: "ragged indirect table", Logged: "length of 17", Run: brokenChain(only(descriptor{Length: 17, Flags: indirect}))},
	{Name: "buffer that wraps around", Logged: "wraps", Run: brokenChain(only(descriptor{Address: math.MaxUint64, Length: 2}))},
	{Name: "chain of 8 GiB", Logged: "4 GiB", Run: brokenChain(only(descriptor{Length: math.MaxUint32, Flags: next, Next: 1}, descriptor{Length: math.MaxUint32}))},
	{Name: "readable after writable", Logged: "follows", Run: brokenChain(only(descriptor{Length: 1, Flags: writable | next, Next: 1}, descriptor{Length: 1}))},
	{Name: "no status byte", Logged: "status byte", Run: brokenChain(only(descriptor{Length: 16}))},
	{Name: "status byte outside RAM", Logged: "status byte", Run: brokenChain(only(descriptor{Address: nowhere, Length: 1, Flags: writable}))},
	{Name: "head beyond the table", Logged: "outside a table", Run: onDisk(func(d *frontend.Disk) error {
		_, err := d.Queues[0].DoRaw(math.MaxUint16)
		return want(frontend.ErrDisconnected, err)
	})},
	{Name: "available index far ahead", Logged: "jumped", Run: onDisk(func(d *frontend.Disk) error {
		d.Queues[0].Skip(1000)
		return want(frontend.ErrDisconnected, d.Flush())
	})},
}

// badRequest sends a request that must fail alone, leaving the disk usable.
// If its Data has a length and no address, it gets one in RAM.
func badRequest(status frontend.Status, r frontend.Request) func(string) error {
	return onDisk(func(d *frontend.Disk) error {
		r := r
		if r.Data.Address == 0 {
			r.Data = d.RAM.Slice(0, len(r.Data.Bytes))
		}
		return errors.Join(want(status, d.Queues[0].Do(r)), d.Flush())
	})
}

// badHeader is badRequest for a header that Request cannot express.
func badHeader(header []byte, dataFlags uint16) func(string) error {
	return onDisk(func(d *frontend.Disk) error {
		page, status := d.RAM.Page(0), d.RAM.Page(1)
		copy(page.Bytes, header)
		_, err := d.Queues[0].DoRaw(0,
			descriptor{Address: page.Address, Length: uint32(len(header)), Flags: next, Next: 1},
			descriptor{Address: page.Address + 1024, Length: 1024, Flags: dataFlags | next, Next: 2},
			descriptor{Address: status.Address, Length: 1, Flags: writable})
		return errors.Join(err, want(frontend.IOError, frontend.Status(status.Bytes[0])), d.Flush())
	})
}

func data(n int) frontend.Buffer { return frontend.Buffer{Bytes: make([]byte, n)} }

var unreachable = frontend.Buffer{Address: nowhere, Bytes: make([]byte, 512)}

var requestCases = []Case{
	{Name: "read into no memory", Logged: "outside the guest's shared memory", Run: badRequest(frontend.IOError, frontend.Request{Type: frontend.Read, Data: unreachable})},
	{Name: "write from no memory", Logged: "outside the guest's shared memory", Run: badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Data: unreachable})},
	{Name: "write across the end", Logged: "beyond the disk", Run: badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Offset: DiskSize - 512, Data: data(1024)})},
	{Name: "discard across the end", Logged: "beyond the disk", Run: badRequest(frontend.IOError, frontend.Request{Type: frontend.Discard, Length: DiskSize + 512})},
	{Name: "part of a sector", Logged: "whole sectors", Run: badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Data: data(513)})},
	{Name: "unknown type", Logged: "unknown type", Run: badRequest(frontend.Unsupported, frontend.Request{Type: 99})},
	{Name: "discard with unmap", Logged: "unknown flags", Run: badRequest(frontend.Unsupported, frontend.Request{Type: frontend.Discard, Length: 512, Flags: 1})},
	{Name: "zeroes with an unknown flag", Logged: "unknown flags", Run: badRequest(frontend.Unsupported, frontend.Request{Type: frontend.WriteZeroes, Length: 512, Flags: 2})},
	{Name: "sector whose end overflows", Logged: "beyond the disk", Run: badHeader(frontend.Pack(uint64(frontend.Write), uint64(math.MaxUint64)), 0)},
	{Name: "sector whose offset overflows", Logged: "beyond the disk", Run: badHeader(frontend.Pack(uint64(frontend.Write), uint64(1<<55)), 0)},
	{Name: "write with writable data", Logged: "wrong way", Run: badHeader(frontend.Pack(uint64(frontend.Write), uint64(0)), writable)},
	{Name: "short header", Logged: "read the header", Run: badHeader(make([]byte, 15), writable)},
}
