package diskimage

// unknownTotal is the total of progress through a pipe.
const unknownTotal = -1

// A Watcher hears of long work. Its fields may be nil.
type Watcher struct {
	// Copying is told where a temporary copy is about to go, and can refuse it.
	Copying func(dir string) error
	// Progress starts over once such a copy is made. Its total is negative if unknown.
	Progress func(done, total int64)
}

func (w Watcher) progress(done, total int64) {
	if w.Progress != nil {
		w.Progress(done, total)
	}
}
