//go:build long

package vmtests

import (
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/internal/guest"
)

// TestHitRates prints the table of docs/agent.md.
func TestHitRates(t *testing.T) {
	rows := make([]string, len(situations))
	for i, s := range situations {
		rows[i] = "| " + s.name + " |"
	}
	for _, mode := range []string{"off", "inferred", "hints", "auto"} {
		t.Run(mode, func(t *testing.T) {
			g := bootForSituations(t, mode)
			hinted := mode == "hints" || mode == "auto"
			if hinted {
				g.awaitTracing()
			}
			for i, s := range situations {
				counted := s.run(g, hinted)
				if mode == "off" && counted.BlocksReadBorrowed > 0 {
					t.Errorf("%s: %d blocks borrowed with the cache off", s.name, counted.BlocksReadBorrowed)
				}
				rows[i] += fmt.Sprintf(" %.1f%% (%.1f%%) |", 100*borrowedShare(counted), 100*rejectedShare(counted))
			}
		})
	}
	t.Log("reads borrowed (borrows rejected)\n| | off | inferred | hints | auto |\n" + strings.Join(rows, "\n"))
}

func TestAgentOnTheOlderKernel(t *testing.T) {
	t.Parallel()
	testStorageStacks(t, guest.Linux61)
}
