//go:build long

package main

import (
	"slices"
	"testing"
)

func TestEveryScenarioReports(t *testing.T) {
	figures := runTiny[figure](t, "scale", "--large=128M", "--references=10000", "--volumes=100")
	for _, s := range scenarios {
		if !slices.ContainsFunc(figures, func(f figure) bool { return f.Scenario == s.Name }) {
			t.Errorf("%s reported nothing", s.Name)
		}
	}
}
