// Package top is the live view of a daemon's volumes.
package top

import (
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
)

// Watch calls show with each interval between two samples, count times or, if
// that is 0, until ctx ends. If a sample fails, as it does while the daemon
// restarts, show gets the error, and decides whether to go on.
func Watch(ctx context.Context, sample func() (control.Stats, error), every time.Duration, count int,
	show func(report.Interval, error) error,
) error {
	before, err := sample()
	if err != nil {
		return err
	}
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for shown := 0; count == 0 || shown < count; shown++ {
		select {
		case <-ctx.Done():
			return nil
		case <-ticker.C:
		}
		now, err := sample()
		if err := show(report.NewInterval(&before, &now), err); err != nil {
			return err
		}
		if err == nil {
			before = now
		}
	}
	return nil
}

// Control sequences of a VT100 and its heirs.
const (
	enterScreen = "\x1b[?1049h\x1b[?25l"
	leaveScreen = "\x1b[?25h\x1b[?1049l"
	home        = "\x1b[H"
	clearLine   = "\x1b[K"
	clearBelow  = "\x1b[J"
)

// Screen is a terminal that has been taken over.
type Screen struct {
	in, out *os.File
	saved   *term.State
}

// NewScreen takes over the terminal, and calls quit when the user types q,
// Ctrl-C or Ctrl-D. It returns nil unless both in and out are terminals.
func NewScreen(in, out *os.File, quit func()) *Screen {
	if !term.IsTerminal(int(out.Fd())) {
		return nil
	}
	saved, err := term.MakeRaw(int(in.Fd()))
	if err != nil {
		return nil
	}
	fmt.Fprint(out, enterScreen, home, "Measuring...")
	// A read from a terminal cannot be cancelled; this one ends with the process.
	go func() {
		defer quit()
		for key := make([]byte, 1); !strings.ContainsRune("qQ\x03\x04", rune(key[0])); {
			if _, err := io.ReadFull(in, key); err != nil {
				return
			}
		}
	}()
	return &Screen{in, out, saved}
}

// Show draws as much of interval as fits, or else the problem in getting it.
func (s *Screen) Show(interval report.Interval, problem error) error {
	var text strings.Builder
	fmt.Fprintf(&text, "vhost-dedup top, %s (q quits)\n", time.Now().Format(time.TimeOnly))
	if problem != nil {
		fmt.Fprintln(&text, "Waiting:", problem)
	} else if err := interval.Write(&text); err != nil {
		return err
	}
	width, height, err := term.GetSize(int(s.out.Fd()))
	if err != nil || width == 0 || height == 0 {
		width, height = 80, 24
	}
	lines := strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
	if len(lines) > height {
		lines = append(lines[:height-1], fmt.Sprintf("... and %d more", len(lines)-height+1))
	}
	for i, line := range lines {
		lines[i] = fmt.Sprintf("%.*s", width-1, line) + clearLine
	}
	_, err = fmt.Fprint(s.out, home, strings.Join(lines, "\r\n"), clearBelow)
	return err
}

// Close gives the terminal back as it was.
func (s *Screen) Close() error {
	fmt.Fprint(s.out, leaveScreen)
	return term.Restore(int(s.in.Fd()), s.saved)
}
