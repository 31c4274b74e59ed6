package control

import "time"

// A Cause is why a request has failed, or what has held it up.
type Cause string

// The causes of failure.
const (
	CauseNoSpace  Cause = "no_space" // also of waiting, with --when-full wait
	CauseDamaged  Cause = "damaged"
	CauseReadOnly Cause = "read_only"
	CauseFenced   Cause = "fenced"
	CauseInvalid  Cause = "invalid"
	CauseOther    Cause = "other"
)

// The other causes of waiting.
const (
	CauseIOPS      Cause = "iops_limit"
	CauseBandwidth Cause = "bandwidth_limit"
	CauseStore     Cause = "store"
)

// ByCause counts requests. A cause that has none is absent.
type ByCause map[Cause]int64

// Add leaves a nil map so unless n is positive.
func (b *ByCause) Add(cause Cause, n int64) {
	if n <= 0 {
		return
	}
	if *b == nil {
		*b = ByCause{}
	}
	(*b)[cause] += n
}

func (b ByCause) minus(base ByCause) (increase ByCause) {
	for cause, n := range b {
		increase.Add(cause, n-base[cause])
	}
	return increase
}

// Trouble is what has kept a volume's requests from going straight through, since the daemon started.
type Trouble struct {
	Failed  ByCause `json:"failed,omitempty"`
	Delayed ByCause `json:"delayed,omitempty"`     // those that have had to wait, but not for a store
	Blocked ByCause `json:"waiting_for,omitempty"` // those that wait now

	LastFailure string    `json:"last_failure,omitempty"`
	LastFailed  time.Time `json:"last_failed,omitzero"`
}

// Any reports whether there is some.
func (t *Trouble) Any() bool { return len(t.Failed)+len(t.Delayed)+len(t.Blocked) > 0 }
