// Package ratelog bounds the log lines that a guest or a failing disk can cause.
package ratelog

import (
	"sync"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
)

const (
	// Each distinct message passes burst times per window.
	burst  = 5
	window = 10 * time.Second
	// maxMessages is how many distinct messages one logger passes in a window.
	maxMessages = 64
)

// New returns a logger that drops repeats of a message beyond a small burst.
// Lines are told apart by message alone, so whatever varies belongs in fields.
//
// Each result has an allowance of its own, which loggers derived from it share. So
// make one for each volume, that no guest can silence another, and not one for each
// connection, that no guest gains by reconnecting. It takes memory only for the
// messages that it has seen. A nil log discards everything.
func New(log *zap.Logger) *zap.Logger {
	if log == nil {
		return zap.NewNop()
	}
	return log.WithOptions(zap.WrapCore(func(core zapcore.Core) zapcore.Core { return limitedCore{core, new(limiter)} }))
}

type limitedCore struct {
	zapcore.Core
	limiter *limiter
}

func (c limitedCore) With(fields []zapcore.Field) zapcore.Core {
	return limitedCore{c.Core.With(fields), c.limiter}
}

func (c limitedCore) Check(entry zapcore.Entry, checked *zapcore.CheckedEntry) *zapcore.CheckedEntry {
	if !c.Enabled(entry.Level) || !c.limiter.allow(entry.Message, entry.Time) {
		return checked
	}
	return c.Core.Check(entry, checked)
}

type limiter struct {
	mu       sync.Mutex
	messages []allowance // at most maxMessages
}

// An allowance is one message's, in the window that began with its first line.
type allowance struct {
	message string
	ends    time.Time
	left    int
}

func (l *limiter) allow(message string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	var expired *allowance
	for i := range l.messages {
		switch a := &l.messages[i]; {
		case !now.Before(a.ends):
			expired = a
		case a.message == message:
			allowed := a.left > 0
			a.left = max(a.left-1, 0)
			return allowed
		}
	}
	switch fresh := (allowance{message, now.Add(window), burst - 1}); {
	case expired != nil:
		*expired = fresh
	case len(l.messages) < maxMessages:
		l.messages = append(l.messages, fresh)
	default:
		return false
	}
	return true
}
