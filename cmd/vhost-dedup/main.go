// Command vhost-dedup serves deduplicated disks to virtual machines over
// vhost-user-blk, and manages them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"vhost-dedup/internal/base/fault"
)

var exitCodes = map[fault.Kind]int{
	fault.Failed:    1,
	fault.Invalid:   2,
	fault.NotFound:  3,
	fault.Conflict:  4,
	fault.NoSpace:   5,
	fault.Damaged:   6,
	kindInterrupted: exitInterrupted,
}

const exitInterrupted = 130

func main() {
	abortOnCrash()
	os.Exit(run())
}

// abortOnCrash makes a panic or a fatal signal end in SIGABRT. Go would exit
// with 2, which tells scripts and systemd that trying again is of no use.
func abortOnCrash() {
	debug.SetTraceback("crash")
	// Unless one is asked for, there is to be no core file: it would hold the
	// pool's key and guests' data, and they would wait while it is written.
	var limit syscall.Rlimit
	if os.Getenv("GOTRACEBACK") != "crash" && syscall.Getrlimit(syscall.RLIMIT_CORE, &limit) == nil {
		limit.Cur = 0
		_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &limit) // lowering is always allowed
	}
}

func run() int {
	signals := []os.Signal{syscall.SIGINT, syscall.SIGTERM}
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, stop := signal.NotifyContext(context.Background(), signals...)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	a := new(app)
	err := a.rootCommand().ExecuteContext(ctx)
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil && (errors.Is(err, context.Canceled) || fault.KindOf(err) != fault.Failed):
		return a.fail(os.Args[1:], kindInterrupted, "interrupted")
	default:
		return a.fail(os.Args[1:], fault.KindOf(err), strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}

// notef tells the user something that is not the command's output.
func notef(format string, args ...any) {
	fmt.Fprintf(os.Stderr, "vhost-dedup: "+format+"\n", args...)
}
