package daemon

import (
	"fmt"
	"log/syslog"
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/buffer"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/journald"
)

// NewLogger returns a logger that writes to out. The format is "console",
// "json", or "auto" for the first on a terminal and the second elsewhere.
func NewLogger(out *os.File, format, level string) (*zap.Logger, error) {
	least, err := zapcore.ParseLevel(level)
	if err != nil {
		return nil, fault.Invalid.Errorf("%q is not a log level; use debug, info, warn or error", level)
	}
	config := zap.NewProductionEncoderConfig()
	config.EncodeTime, config.EncodeDuration = zapcore.ISO8601TimeEncoder, zapcore.StringDurationEncoder
	var encoder zapcore.Encoder
	switch terminal := term.IsTerminal(int(out.Fd())); {
	case format == "console" || format == "auto" && terminal:
		config.EncodeTime, config.EncodeLevel = zapcore.TimeEncoderOfLayout(time.TimeOnly), zapcore.CapitalLevelEncoder
		config.ConsoleSeparator = " "
		encoder = zapcore.NewConsoleEncoder(config)
	case format == "json" || format == "auto":
		encoder = zapcore.NewJSONEncoder(config)
	default:
		return nil, fault.Invalid.Errorf("%q is not a log format; use auto, console or json", format)
	}
	if journald.Reads(out) {
		encoder = prioritized{encoder}
	}
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(out), least)), nil
}

// prioritized begins each line with its syslog priority.
type prioritized struct{ zapcore.Encoder }

var lines = buffer.NewPool()

func (p prioritized) Clone() zapcore.Encoder { return prioritized{p.Encoder.Clone()} }

func (p prioritized) EncodeEntry(entry zapcore.Entry, fields []zapcore.Field) (*buffer.Buffer, error) {
	text, err := p.Encoder.EncodeEntry(entry, fields)
	if err != nil {
		return nil, err
	}
	defer text.Free()
	line := lines.Get()
	fmt.Fprintf(line, "%s%s", journald.Prefix(priorityOf(entry.Level)), text.Bytes())
	return line, nil
}

func priorityOf(level zapcore.Level) syslog.Priority {
	switch level {
	case zapcore.DebugLevel:
		return syslog.LOG_DEBUG
	case zapcore.InfoLevel:
		return syslog.LOG_INFO
	case zapcore.WarnLevel:
		return syslog.LOG_WARNING
	default:
		return syslog.LOG_ERR
	}
}
