package daemon

import (
	"os"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/term"

	"vhost-dedup/internal/base/fault"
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
	return zap.New(zapcore.NewCore(encoder, zapcore.Lock(out), least)), nil
}
