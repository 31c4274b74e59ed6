package control

import (
	"encoding/json"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/base/fault"
)

// Progress is told how far a long job is.
type Progress = func(done, total int64)

// The remedies for a job that was cut short.
const (
	CompactAgain = `no data is lost, and "vhost-dedup compact" goes on with what is left`
	ScrubAgain   = `what was repaired stays so; run "vhost-dedup scrub" again`
	MoveAgain    = `no data is lost; run "vhost-dedup move-data" again`
	PushAgain    = `run "vhost-dedup volume push" again, which reuses what was sent`
	AskAgain     = "try again"
)

// progressInterval is the time between the lines of a long job's answer.
const progressInterval = 200 * time.Millisecond

// An update is one line of that answer. The last has a result or a failure.
type update[T any] struct {
	Done    int64    `json:"done,omitempty"`
	Total   int64    `json:"total,omitempty"`
	Result  *T       `json:"result,omitempty"`
	Failure *failure `json:"failure,omitempty"`
}

// serveJob always answers 200. The job runs apart from the answer, so that a
// client that stops reading does not hold it up.
func serveJob[T any](w http.ResponseWriter, job func(Progress) (T, error)) {
	var latest atomic.Pointer[update[T]]
	last := make(chan update[T], 1)
	go func() {
		result, err := job(func(done, total int64) { latest.Store(&update[T]{Done: done, Total: total}) })
		if err != nil {
			last <- update[T]{Failure: failureOf(err)}
		} else {
			last <- update[T]{Result: &result}
		}
	}()
	w.Header().Set("Content-Type", "application/x-ndjson")
	ticker := time.NewTicker(progressInterval)
	defer ticker.Stop()
	// An error in writing means that the client left, which ends the job.
	for lines := json.NewEncoder(w); ; {
		select {
		case outcome := <-last:
			_ = lines.Encode(outcome)
			return
		case <-ticker.C:
			if now := latest.Load(); now != nil && lines.Encode(now) == nil {
				_ = http.NewResponseController(w).Flush()
			}
		}
	}
}

func readJob[T any](r io.Reader, result *T, remedy string, progress Progress) error {
	for lines := json.NewDecoder(r); ; {
		var line update[T]
		switch err := lines.Decode(&line); {
		case err != nil:
			return fault.Failed.Errorf("the daemon went away (%w); %s", err, remedy)
		case line.Failure != nil:
			return line.Failure.err()
		case line.Result != nil:
			*result = *line.Result
			return nil
		}
		progress(line.Done, line.Total)
	}
}
