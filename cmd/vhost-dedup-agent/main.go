// Command vhost-dedup-agent runs in a guest and tells the host's vhost-dedup
// daemon what the guest's page cache holds.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"log/syslog"
	"net"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"strconv"
	"syscall"

	"github.com/mdlayher/vsock"

	"vhost-dedup/internal/agent"
	"vhost-dedup/internal/base/journald"
	"vhost-dedup/internal/hint"
)

// version is set by the linker.
var version = "devel"

const usage = `Usage: vhost-dedup-agent [flags]

Run as root inside a guest. The agent waits for a vhost-dedup disk, then tells
the daemon over vsock which pages the guest caches, so that reads of the same
content need no disk.

Flags:
`

// memoryLimit is where the garbage collector starts. With no other trigger, it
// does not wake an idle agent.
const memoryLimit = 7 << 20

func main() {
	failures := newLogger(os.Stderr, syslog.LOG_ERR)
	cid, port := uint32(vsock.Host), uint32(hint.DefaultPort)
	uint32Flag(&cid, "cid", "vsock context `ID` of the daemon's machine")
	uint32Flag(&port, "port", "vsock `port` of the daemon")
	files := flag.Bool("files", true, "walk cached directories to name files for 'vhost-dedup stats --files'")
	showVersion := flag.Bool("version", false, "print the version and exit")
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, usage)
		flag.PrintDefaults()
	}
	flag.Parse()
	if flag.NArg() > 0 {
		failures.Printf("unexpected argument %q; see --help", flag.Arg(0))
		os.Exit(2)
	}
	if *showVersion {
		fmt.Printf("vhost-dedup-agent %s (hint protocol %d)\n", version, hint.Version)
		return
	}

	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(-1)
	debug.SetMemoryLimit(memoryLimit)
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	err := agent.Run(ctx, agent.Config{
		Dial:     func() (net.Conn, error) { return vsock.Dial(cid, port, nil) },
		Files:    *files,
		Log:      newLogger(os.Stderr, syslog.LOG_INFO),
		Warnings: newLogger(os.Stderr, syslog.LOG_WARNING),
	})
	stop()
	if err != nil {
		failures.Fatal(err)
	}
}

func newLogger(out *os.File, priority syslog.Priority) *log.Logger {
	prefix := "vhost-dedup-agent: "
	if journald.Reads(out) {
		prefix = journald.Prefix(priority) + prefix
	}
	return log.New(out, prefix, 0)
}

func uint32Flag(value *uint32, name, help string) {
	flag.Func(name, fmt.Sprintf("%s (default %d)", help, *value), func(text string) error {
		n, err := strconv.ParseUint(text, 10, 32)
		if err != nil {
			return fmt.Errorf("want a number from 0 to %d", ^uint32(0))
		}
		*value = uint32(n)
		return nil
	})
}
