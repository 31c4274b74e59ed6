package report

import (
	"fmt"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"vhost-dedup/internal/extent"
)

// logInterval is the time between progress lines where there is no terminal.
const logInterval = 5 * time.Second

// Progress shows how far a job is: as a bar on a terminal, and elsewhere as an
// occasional line. It shows nothing before the first Set.
type Progress struct {
	out      *os.File
	job      string
	terminal bool
	bar      *progressbar.ProgressBar
	logged   time.Time
}

// NewProgress returns the progress of job, to be shown on out.
func NewProgress(out *os.File, job string) *Progress {
	return &Progress{out: out, job: job, terminal: term.IsTerminal(int(out.Fd())), logged: time.Now()}
}

// Set says that done parts of total are done.
func (p *Progress) Set(done, total int64) {
	const steps = 1000
	step := int(steps * min(ratio(float64(done), float64(total)), 1))
	if !p.terminal {
		if time.Since(p.logged) >= logInterval {
			p.logged = time.Now()
			fmt.Fprintf(p.out, "%s: %d%%\n", p.job, step*100/steps)
		}
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions(steps, progressbar.OptionSetWriter(p.out), progressbar.OptionSetDescription(p.job),
			progressbar.OptionSetWidth(30), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetRenderBlankState(true))
	}
	_ = p.bar.Set(step) // a broken terminal is no reason to stop the job
}

// Track returns a sink that shows how far into a disk of total bytes sink is.
func (p *Progress) Track(sink extent.Sink, total int64) extent.Sink {
	return func(offset int64, data []byte) error {
		p.Set(offset, total)
		return sink(offset, data)
	}
}

// Close takes the bar off the screen.
func (p *Progress) Close() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
