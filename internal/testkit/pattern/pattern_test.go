package pattern

import "testing"

// Every test of the data path relies on this.
func TestMatchesNoticesAnyChangedByte(t *testing.T) {
	p := make([]byte, BlockSize)
	for _, id := range []ID{Zero, New(), Counter(0), windows, 1 << 63} {
		id.Fill(p)
		if !id.Matches(p) || (id + windows).Matches(p) {
			t.Fatalf("content %d does not match itself alone", id)
		}
		for i := range p {
			p[i]++
			if id.Matches(p) {
				t.Fatalf("content %d matches with byte %d changed", id, i)
			}
			p[i]--
		}
	}
}
