package report

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"vhost-dedup/internal/control"
)

var causeWords = map[control.Cause]string{
	control.CauseNoSpace: "the pool is full", control.CauseDamaged: "damaged data", control.CauseReadOnly: "read-only",
	control.CauseFenced: "another host has taken it over", control.CauseInvalid: "bad requests", control.CauseOther: "a disk error or other fault",
	control.CauseIOPS: "its IOPS limit", control.CauseBandwidth: "its bandwidth limit", control.CauseStore: "not yet fetched from its store",
}

// byCause words the counts of the causes that are wanted.
func byCause(counts control.ByCause, wanted func(control.Cause) bool) string {
	var parts []string
	for _, cause := range slices.Sorted(maps.Keys(counts)) {
		if !wanted(cause) {
			continue
		}
		noun := "requests"
		if counts[cause] == 1 {
			noun = "request"
		}
		parts = append(parts, fmt.Sprintf("%d %s (%s)", counts[cause], noun, cmp.Or(causeWords[cause], asText(string(cause)))))
	}
	return strings.Join(parts, ", ")
}

// troubleKinds are in the order of their urgency.
var troubleKinds = []struct {
	label string
	words func(*control.Trouble) string
}{
	{"FAILED", func(t *control.Trouble) string { return byCause(t.Failed, func(control.Cause) bool { return true }) }},
	{"WAITING", func(t *control.Trouble) string { return byCause(t.Blocked, isNoLimit) }},
	{"Throttled", func(t *control.Trouble) string {
		if text := byCause(t.Delayed, isLimit); text != "" {
			return text
		}
		return byCause(t.Blocked, isLimit) // they began to wait before this interval
	}},
	{"Waited", func(t *control.Trouble) string {
		if t.Blocked[control.CauseNoSpace] > 0 {
			return ""
		}
		return byCause(t.Delayed, isNoLimit)
	}},
}

func isLimit(c control.Cause) bool   { return c == control.CauseIOPS || c == control.CauseBandwidth }
func isNoLimit(c control.Cause) bool { return !isLimit(c) }

// troubleRows are for one volume's details.
func troubleRows(trouble *control.Trouble) (t table) {
	for _, kind := range troubleKinds {
		if words := kind.words(trouble); words != "" {
			t.add(kind.label, words)
		}
	}
	if trouble.LastFailure != "" {
		t.add("Last failure", moment(trouble.LastFailed)+": "+asText(trouble.LastFailure))
	}
	return t
}

// troubleSummary has up to most rows about n volumes, and then one that counts the rest.
func troubleSummary(n, most int, volume func(i int) (name string, trouble *control.Trouble)) (t table) {
	more := 0
	for _, kind := range troubleKinds {
		for i := range n {
			name, trouble := volume(i)
			switch words := kind.words(trouble); {
			case words == "":
			case len(t) < most:
				t.add(kind.label, name+": "+words)
			default:
				more++
			}
		}
	}
	if more > 0 {
		t.add("", fmt.Sprintf("and %d more, which --json has", more))
	}
	return t
}
