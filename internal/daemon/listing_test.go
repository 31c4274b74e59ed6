package daemon

import (
	"fmt"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestListingYieldsWhatStaysWhileOthersComeAndGo(t *testing.T) {
	var l listing
	var want, got []string
	for i := range 3 * entriesPerStep {
		want = append(want, fmt.Sprintf("%04d", i))
		l.replace(nil, &entry{name: fmt.Sprintf("%04d", 3*entriesPerStep-1-i)})
	}
	for e := range l.all() {
		got = append(got, e.name)
		l.replace(e, &entry{name: "-" + e.name})
	}
	assert.True(t, "each came once, in order", slices.Equal(got, want))
	assert.True(t, "they are found by their new names", l.get("0007") == nil && l.get("-0007") != nil)
}
