package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"vhost-dedup/internal/base/fault"
)

// Compaction is what Service.Compact did.
type Compaction struct {
	BlocksCompacted   int64 `json:"blocks_compacted"` // moved
	BytesCompacted    int64 `json:"bytes_compacted"`  // written for them
	StoredBytesBefore int64 `json:"stored_bytes_before"`
	StoredBytes       int64 `json:"stored_bytes"`
}

// progressInterval is the time between the lines of a long job's answer.
const progressInterval = 200 * time.Millisecond

// An update is one line of that answer. The last has a result or a failure.
type update struct {
	Done    int64       `json:"done,omitempty"`
	Total   int64       `json:"total,omitempty"`
	Result  *Compaction `json:"result,omitempty"`
	Failure *failure    `json:"failure,omitempty"`
}

// compact always answers 200. The job runs apart from the answer, so that a
// client that stops reading does not hold the compactor.
func (h handler) compact(w http.ResponseWriter, r *http.Request) {
	var latest atomic.Pointer[update]
	last := make(chan update, 1)
	go func() {
		result, err := h.service.Compact(r.Context(), r.PathValue("name"), func(done, total int64) {
			latest.Store(&update{Done: done, Total: total})
		})
		if err != nil {
			last <- update{Failure: &failure{fault.KindOf(err), err.Error()}}
		} else {
			last <- update{Result: &result}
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

// Compact implements Service.
func (c Client) Compact(ctx context.Context, name string, progress func(done, total int64)) (result Compaction, err error) {
	path := "/v1/compact"
	if name != "" {
		path = volumePath(name) + "/compact"
	}
	err = c.exchange(ctx, http.MethodPost, path, nil, func(r io.Reader) error {
		for lines := json.NewDecoder(r); ; {
			var line update
			switch err := lines.Decode(&line); {
			case err != nil:
				return fault.Failed.Errorf("the daemon went away (%w); %s", err, CompactAgain)
			case line.Failure != nil:
				return line.Failure.Kind.Wrap(errors.New(line.Failure.Message))
			case line.Result != nil:
				result = *line.Result
				return nil
			}
			progress(line.Done, line.Total)
		}
	})
	return result, err
}

// CompactAgain is the remedy for a compaction that was cut short.
const CompactAgain = `no data is lost, and "vhost-dedup compact" goes on with what is left`
