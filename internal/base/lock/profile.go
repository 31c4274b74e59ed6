//go:build lockprofile

package lock

import (
	"context"
	"os"
	"os/signal"
	"runtime/pprof"
	"syscall"
)

var labels = [...]context.Context{
	free:      context.Background(),
	reading:   pprof.WithLabels(context.Background(), pprof.Labels("lock", "reading")),
	exclusive: pprof.WithLabels(context.Background(), pprof.Labels("lock", "exclusive")),
}

func mark(h hold) { pprof.SetGoroutineLabels(labels[h]) }

// SIGUSR1 begins a profile, and the next ends it. It then appears as $LOCK_PROFILE.
func init() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGUSR1)
	go func() {
		for range signals {
			if err := record(os.Getenv("LOCK_PROFILE"), signals); err != nil {
				panic(err)
			}
		}
	}()
}

func record(path string, end <-chan os.Signal) error {
	file, err := os.Create(path + ".partial")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := pprof.StartCPUProfile(file); err != nil {
		return err
	}
	<-end
	pprof.StopCPUProfile()
	return os.Rename(file.Name(), path)
}
