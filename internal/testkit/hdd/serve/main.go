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
	var o hdd.Options
	flag.DurationVar(&o.ReadTime, "read-time", 0, "how long every read takes, in place of the model")
	flag.BoolVar(&o.Ext4, "ext4", false, "format the file, and mount it through a loop device; needs root")
	flag.Parse()
	if flag.NArg() != 2 {
		log.Fatal("usage: serve [FLAGS] BACKING-FILE DIRECTORY")
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := hdd.Serve(ctx, flag.Arg(0), hdd.Home(flag.Arg(1)), o)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}
