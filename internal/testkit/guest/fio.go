package guest

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// FioResult is what fio measured, over all its jobs.
type FioResult struct{ Read, Write FioTotals }

// FioTotals describes the requests in one direction.
type FioTotals struct {
	Bytes          int64   `json:"io_bytes"`
	BytesPerSecond float64 `json:"bw_bytes"`
	IOPS           float64 `json:"iops"`
	Latency        struct {
		Percentile map[string]time.Duration
	} `json:"clat_ns"`
}

// P95 returns the 95th percentile of the requests' latency.
func (t FioTotals) P95() time.Duration { return t.Latency.Percentile["95.000000"] }

// Fio runs fio in a guest that has that tool. A failed request or verification
// is an error.
func (vm *VM) Fio(ctx context.Context, args ...string) (FioResult, error) {
	out, err := vm.Run(ctx, "fio --output-format=json --group_reporting "+strings.Join(args, " "))
	if err != nil {
		return FioResult{}, err
	}
	var report struct{ Jobs []FioResult }
	// Notes and warnings come before the report.
	start := max(0, strings.IndexByte(out, '{'))
	if err := json.NewDecoder(strings.NewReader(out[start:])).Decode(&report); err != nil {
		return FioResult{}, fmt.Errorf("guest: fio's report: %w\n%s", err, out)
	}
	if len(report.Jobs) != 1 {
		return FioResult{}, fmt.Errorf("guest: fio reported %d groups of jobs, want 1", len(report.Jobs))
	}
	return report.Jobs[0], nil
}
