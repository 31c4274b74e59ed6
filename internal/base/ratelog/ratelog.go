// Package ratelog bounds the log lines that a guest or a failing disk can cause.
package ratelog

import (
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

// Each distinct message passes burst times per window.
const (
	burst  = 5
	window = 10 * time.Second
)

// New returns a logger that drops repeats of a message beyond a small burst.
// Lines are told apart by message alone, so whatever varies belongs in fields.
// The limiter is large: make one per long-lived object, not per connection.
// A nil log discards everything.
func New(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core {
		return zapcore.NewSamplerWithOptions(core, window, burst, 0)
	}))
}
