package experiment

import (
	"testing"

	"vhost-dedup/internal/testkit/testbed"
)

func TestDatasetHasTheDuplicatesAskedFor(t *testing.T) {
	bed := testbed.ForTest(t)
	for percent, unique := range map[int]int64{0: 600, 5: 570, 90: 60, 100: 1} {
		d, err := NewDataset(t.Context(), bed, 600*BlockSize, percent)
		if err != nil {
			t.Fatal(err)
		}
		if d.blocks != 600 || d.unique != unique {
			t.Errorf("%d%% duplicates: %d of %d blocks are unique, want %d of 600", percent, d.unique, d.blocks, unique)
		}
	}
}

func TestTwinsAreScattered(t *testing.T) {
	ids, adjacent := Contents(10000, 50), 0
	for i := range ids[1:] {
		if ids[i] == ids[i+1] {
			adjacent++
		}
	}
	if adjacent > 20 {
		t.Errorf("%d of 5000 duplicates lie next to a twin", adjacent)
	}
}
