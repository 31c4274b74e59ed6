// Command diskuser stands in for a VM where QEMU cannot run. It writes a fixed
// pattern to a vhost-user disk, or only verifies that it is there.
//
//	diskuser SOCKET write|verify
package main

import (
	"bytes"
	"errors"
	"log"
	"os"

	"vhost-dedup/internal/testkit/frontend"
)

func main() {
	if err := run(os.Args[1], os.Args[2] == "write"); err != nil {
		log.Fatal(err)
	}
}

func run(socket string, write bool) error {
	disk, err := frontend.Connect(socket, frontend.Options{})
	if err != nil {
		return err
	}
	defer disk.Close()
	want := bytes.Repeat([]byte("pattern"), 1<<16)
	if write {
		_, err := disk.WriteAt(want, 0)
		if err = errors.Join(err, disk.Flush(), disk.Discard(1<<20, 1<<20)); err != nil {
			return err
		}
	}
	got := make([]byte, len(want))
	if _, err := disk.ReadAt(got, 0); err != nil {
		return err
	}
	if !bytes.Equal(got, want) {
		return errors.New("the disk holds other data")
	}
	return nil
}
