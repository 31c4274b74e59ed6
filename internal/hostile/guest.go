package hostile

import (
	"errors"
	"math"

	"vhost-dedup/internal/frontend"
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
	{"descriptor loop", "loops", brokenChain(cycle)},
	{"loop in an indirect table", "loops", brokenTable(cycle)},
	{"next beyond the table", "outside a table", brokenChain(only(descriptor{Flags: next, Next: 128}))},
	{"next beyond an indirect table", "outside a table", brokenTable(only(descriptor{Flags: next, Next: 1}))},
	{"nested indirect tables", "nested", brokenTable(only(descriptor{Length: 16, Flags: indirect}))},
	{"indirect table outside RAM", "indirect table at", brokenChain(only(descriptor{Address: nowhere, Length: 16, Flags: indirect}))},
	{"ragged indirect table", "length of 17", brokenChain(only(descriptor{Length: 17, Flags: indirect}))},
	{"buffer that wraps around", "wraps", brokenChain(only(descriptor{Address: math.MaxUint64, Length: 2}))},
	{"chain of 8 GiB", "4 GiB", brokenChain(only(descriptor{Length: math.MaxUint32, Flags: next, Next: 1}, descriptor{Length: math.MaxUint32}))},
	{"readable after writable", "follows", brokenChain(only(descriptor{Length: 1, Flags: writable | next, Next: 1}, descriptor{Length: 1}))},
	{"no status byte", "status byte", brokenChain(only(descriptor{Length: 16}))},
	{"status byte outside RAM", "status byte", brokenChain(only(descriptor{Address: nowhere, Length: 1, Flags: writable}))},
	{"head beyond the table", "outside a table", onDisk(func(d *frontend.Disk) error {
		_, err := d.Queues[0].DoRaw(math.MaxUint16)
		return want(frontend.ErrDisconnected, err)
	})},
	{"available index far ahead", "jumped", onDisk(func(d *frontend.Disk) error {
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
	{"read into no memory", "outside the guest's shared memory", badRequest(frontend.IOError, frontend.Request{Type: frontend.Read, Data: unreachable})},
	{"write from no memory", "outside the guest's shared memory", badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Data: unreachable})},
	{"write across the end", "beyond the disk", badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Offset: DiskSize - 512, Data: data(1024)})},
	{"discard across the end", "beyond the disk", badRequest(frontend.IOError, frontend.Request{Type: frontend.Discard, Length: DiskSize + 512})},
	{"part of a sector", "whole sectors", badRequest(frontend.IOError, frontend.Request{Type: frontend.Write, Data: data(513)})},
	{"unknown type", "unknown type", badRequest(frontend.Unsupported, frontend.Request{Type: 99})},
	{"discard with unmap", "unknown flags", badRequest(frontend.Unsupported, frontend.Request{Type: frontend.Discard, Length: 512, Flags: 1})},
	{"zeroes with an unknown flag", "unknown flags", badRequest(frontend.Unsupported, frontend.Request{Type: frontend.WriteZeroes, Length: 512, Flags: 2})},
	{"sector whose end overflows", "beyond the disk", badHeader(frontend.Pack(uint64(frontend.Write), uint64(math.MaxUint64)), 0)},
	{"sector whose offset overflows", "beyond the disk", badHeader(frontend.Pack(uint64(frontend.Write), uint64(1<<55)), 0)},
	{"write with writable data", "wrong way", badHeader(frontend.Pack(uint64(frontend.Write), uint64(0)), writable)},
	{"short header", "read the header", badHeader(make([]byte, 15), writable)},
}
