package report

import (
	"fmt"
	"os"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"vhost-dedup/internal/size"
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
	position int64 // on the bar
	endless  bool  // the bar has no total
	logged   time.Time
}

// NewProgress returns the progress of job, to be shown on out.
func NewProgress(out *os.File, job string) *Progress {
	return &Progress{out: out, job: job, terminal: term.IsTerminal(int(out.Fd())), logged: time.Now()}
}

// Set says that done parts of total are done, or if total is negative, done bytes
// of nobody knows how many. A job in several passes starts over with each.
func (p *Progress) Set(done, total int64) {
	const steps = 1000
	step := int(steps * max(min(ratio(float64(done), float64(total)), 1), 0))
	if !p.terminal {
		if time.Since(p.logged) >= logInterval {
			p.logged = time.Now()
			amount := fmt.Sprintf("%d%%", step*100/steps)
			if total < 0 {
				amount = size.Format(done)
			}
			fmt.Fprintf(p.out, "%s: %s\n", p.job, amount)
		}
		return
	}
	length, position := int64(steps), int64(step)
	if total < 0 {
		length, position = -1, done
	}
	if p.bar == nil || position < p.position || (total < 0) != p.endless {
		p.Close()
		p.bar = progressbar.NewOptions64(length, progressbar.OptionSetWriter(p.out), progressbar.OptionSetDescription(p.job),
			progressbar.OptionSetWidth(30), progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetRenderBlankState(true),
			progressbar.OptionShowBytes(total < 0), progressbar.OptionUseIECUnits(true), progressbar.OptionSetSpinnerChangeInterval(0))
	}
	p.position, p.endless = position, total < 0
	if p.endless {
		p.bar.Describe(p.job + ": " + size.Format(done))
	}
	_ = p.bar.Set64(position) // a broken terminal is no reason to stop the job
}

// Close takes the bar off the screen.
func (p *Progress) Close() {
	if p.bar != nil {
		_ = p.bar.Clear()
	}
}
