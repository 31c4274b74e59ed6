// Command serve presents a file as a simulated HDD until it gets SIGTERM.
package main

import (
	"context"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"

	"vhost-dedup/internal/testkit/hdd"
)

func main() {
	ext4 := flag.Bool("ext4", false, "format the file, and mount it through a loop device; needs root")
	flag.Parse()
	if flag.NArg() != 2 {
		log.Fatal("usage: serve [-ext4] BACKING-FILE DIRECTORY")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := hdd.Serve(ctx, flag.Arg(0), hdd.Home(flag.Arg(1)), *ext4)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}
