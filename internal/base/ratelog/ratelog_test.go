package ratelog

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"go.uber.org/zap/zaptest/observer"

	"vhost-dedup/internal/testkit/assert"
)

type stoppedClock struct {
	zapcore.Clock
	now time.Time
}

func (c *stoppedClock) Now() time.Time { return c.now }

func observed() (*zap.Logger, *observer.ObservedLogs, *stoppedClock) {
	core, lines := observer.New(zap.InfoLevel)
	clock := &stoppedClock{now: time.Unix(1, 0)}
	return zap.New(core, zap.WithClock(clock)), lines, clock
}

func TestNoisyLoggerSilencesOnlyItsOwnMessage(t *testing.T) {
	log, lines, clock := observed()
	noisy, quiet := New(log), New(log)
	for connection := range 100 {
		noisy.With(zap.Int("pid", connection)).Warn("bad request")
	}
	assert.Equal(t, "lines of a flood", len(lines.TakeAll()), burst)
	quiet.Warn("bad request")
	noisy.Warn("another matter")
	assert.Equal(t, "lines beside the flood", len(lines.TakeAll()), 2)
	clock.now = clock.now.Add(window)
	noisy.Warn("bad request")
	assert.Equal(t, "lines in the next window", lines.Len(), 1)
}

func TestDistinctMessagesAreBounded(t *testing.T) {
	log, lines, clock := observed()
	log = New(log)
	for round := range 3 {
		for i := range 10 * maxMessages {
			log.Debug(fmt.Sprint("disabled ", i))
			log.Warn(fmt.Sprint(round, i))
		}
		assert.Equal(t, "lines in a window", len(lines.TakeAll()), maxMessages)
		clock.now = clock.now.Add(window)
	}
}

func TestLoggerIsSmall(t *testing.T) {
	const loggers = 100
	log, _, _ := observed()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for range loggers {
		New(log).Warn("once")
	}
	runtime.ReadMemStats(&after)
	if each := (after.TotalAlloc - before.TotalAlloc) / loggers; each > 4<<10 {
		t.Errorf("a logger and its first line take %d bytes", each)
	}
}
