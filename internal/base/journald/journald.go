// Package journald tells systemd's journal how urgent a line is.
package journald

import (
	"fmt"
	"log/syslog"
	"os"

	"golang.org/x/sys/unix"
)

// Reads reports whether systemd has connected out to its journal. The variable
// alone does not say so: it is inherited past redirections.
func Reads(out *os.File) bool {
	var stat unix.Stat_t
	return unix.Fstat(int(out.Fd()), &stat) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

// Prefix begins a line. The journal takes it off again, and files the line under it.
func Prefix(priority syslog.Priority) string { return fmt.Sprintf("<%d>", priority) }
