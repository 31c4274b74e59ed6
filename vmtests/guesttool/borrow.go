package main

import (
	"bytes"
	"log"
	"time"

	"github.com/mdlayher/vsock"

	"vhost-dedup/internal/hint"
	"vhost-dedup/internal/testkit/frontend"
)

// borrow stores a block, announces a page with the same content over AF_VSOCK,
// and keeps reading the block.
func borrow(socket string, port uint32) {
	disk := must(frontend.Connect(socket, frontend.Options{}))
	page := disk.RAM.Alloc(pageSize)
	frame := hint.Frame(page.Address / pageSize)
	client := must(hint.Connect(must(vsock.Dial(vsock.Local, port, nil)), func(nonce []byte) (hint.Frame, error) {
		copy(page.Bytes, nonce)
		return frame, nil
	}))

	block := bytes.Repeat([]byte("lent"), pageSize/4)
	must(disk.WriteAt(block, 0))
	copy(page.Bytes, block)
	for got := make([]byte, pageSize); ; time.Sleep(50 * time.Millisecond) {
		client.Send(hint.Resident, hint.Extent{Frame: frame, Pages: 1})
		check(client.Flush())
		if must(disk.ReadAt(got, 0)); !bytes.Equal(got, block) {
			log.Fatal("guesttool: read other bytes than were written")
		}
	}
}
