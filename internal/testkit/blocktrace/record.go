package blocktrace

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"

	"vhost-dedup/internal/testkit/buildcache"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/testbed"
)

// formatVersion is part of the cache's key. It changes with Request, or with how a guest is recorded.
const formatVersion = "1"

// A Recording says what guest to record.
type Recording struct {
	Disk      string // a raw disk that SeaBIOS can boot, whose path changes with its content
	MemoryMiB int
	Script    string // what the guest does once it has booted
	Take      int    // tells apart recordings that are otherwise alike
}

// Trace returns the requests of the guest from power-on to the end of its
// script. It boots a copy of the disk, unless the user's cache has the trace.
func (c Recording) Trace(ctx context.Context) (Trace, error) {
	key := buildcache.Key("trace", formatVersion, c.Disk, c.Script, fmt.Sprint(c.MemoryMiB, c.Take))
	path, err := buildcache.Ensure(key, func(path string) error {
		bed, err := testbed.New("")
		if err != nil {
			return err
		}
		t, err := c.record(ctx, bed)
		if err := errors.Join(err, bed.Close()); err != nil {
			return fmt.Errorf("blocktrace: record a guest on %s: %w", c.Disk, err)
		}
		return t.save(path)
	})
	if err != nil {
		return nil, err
	}
	return load(path)
}

func (c Recording) record(ctx context.Context, bed *testbed.Bed) (Trace, error) {
	disk, logPath := bed.Path("disk"), bed.Path("trace")
	if out, err := exec.CommandContext(ctx, "cp", "--sparse=always", c.Disk, disk).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("cp: %w: %s", err, out)
	}
	// On a fast disk each request would end before the next began, and the trace
	// would not show which of them the guest waits for.
	slow, err := bed.StartHDD(ctx, disk)
	if err != nil {
		return nil, err
	}
	vm, err := bed.Boot(ctx, guest.Config{
		QEMU:     guest.Debian12QEMU, // the log's format changes between versions
		Firmware: guest.SeaBIOS, MemoryMiB: c.MemoryMiB, Args: tracingArgs(slow.Path, logPath),
	})
	if err != nil {
		return nil, err
	}
	if _, err := vm.Run(ctx, c.Script); err != nil {
		return nil, err
	}
	if err := vm.QMP("stop", nil, nil); err != nil { // waits for the requests in flight
		return nil, err
	}
	vm.Kill()
	log, err := os.Open(logPath)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	t, err := parseLog(log)
	if err != nil {
		return nil, fmt.Errorf("QEMU's log: %w", err)
	}
	return t, t.readData(disk)
}

func tracingArgs(disk, log string) []string {
	args := []string{
		"-drive", "if=none,id=disk,format=raw,cache=none,file=" + disk,
		// The log would not say where a discard goes.
		"-device", "virtio-blk-pci,drive=disk,discard=off,write-zeroes=off",
		"-D", log, "-msg", "timestamp=on",
	}
	for _, name := range []string{eventPop, eventRead, eventWrite, eventComplete} {
		args = append(args, "-trace", name)
	}
	if guest.Accelerator() == "tcg" {
		// The guest's clock counts instructions. By the host's, a slow emulator
		// would commit its journal many more times in one boot than a real guest.
		args = append(args, "-icount", "shift=0")
	}
	return args
}

// readData gives each write its Data.
func (t Trace) readData(disk string) error {
	file, err := os.Open(disk)
	if err != nil {
		return err
	}
	defer file.Close()
	for i, r := range t {
		if r.Type != frontend.Write {
			continue
		}
		t[i].Data = make([]byte, r.Length)
		if _, err := file.ReadAt(t[i].Data, r.Offset); err != nil {
			return err
		}
	}
	return nil
}
