package main

import (
	"fmt"
	"time"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/workload"
	"vhost-dedup/tools/rig"
)

// A scenario is one measurement of the scale command.
type scenario func(*scaleRun) error

// The scenarios share two pools. Memory is first because it watches the large
// one being filled, and the last two empty it.
var scenarios = rig.Parts[scenario]{
	{Name: "memory", Measure: (*scaleRun).memory},
	{Name: "index", Measure: (*scaleRun).index},
	{Name: "throughput", Measure: (*scaleRun).throughput},
	{Name: "restart", Measure: (*scaleRun).restart},
	{Name: "clone", Measure: (*scaleRun).clone},
	{Name: "upgrade", Measure: (*scaleRun).upgrade},
	{Name: "empty", Measure: (*scaleRun).empty},
	{Name: "references", Measure: (*scaleRun).references},
	{Name: "fairness", Measure: (*scaleRun).fairness},
	{Name: "aging", Measure: (*scaleRun).aging},
	{Name: "locks", Measure: (*scaleRun).locks},
	{Name: "queues", Measure: (*scaleRun).queues},
	{Name: "idle", Measure: (*scaleRun).idle},
	{Name: "volumes", Measure: (*scaleRun).volumes},
	{Name: "trim", Measure: (*scaleRun).trim},
	{Name: "delete", Measure: (*scaleRun).deletion},
}

// A figure is one line of the report.
type figure struct {
	Scenario string  `json:"scenario"`
	Name     string  `json:"name"`
	Value    float64 `json:"value"`
	Unit     string  `json:"unit"`
}

// fullName is the volume of a fullPool.
const fullName = "full"

// A fullPool is a pool with one volume full of unique blocks.
type fullPool struct {
	*pool
	bytes  int64
	volume *workload.Volume // nil until filled, and after being emptied
}

func (s *fullPool) String() string { return size.Format(s.bytes) }

// A scaleRun runs scenarios and collects their figures.
type scaleRun struct {
	*bench
	small, large   fullPool
	referenceCount int
	volumeCount    int

	current string
	figures []figure
}

func (b *bench) scale(chosen rig.Parts[scenario], large int64, references, volumes int) error {
	if err := checkSize(large); err != nil {
		return err
	}
	l := &scaleRun{bench: b, small: fullPool{bytes: int64(b.size)}, large: fullPool{bytes: large}, referenceCount: references, volumeCount: volumes}
	for _, s := range chosen {
		l.current = s.Name
		start := time.Now()
		stolen, err := rig.StealShare(func() error { return s.Measure(l) })
		if err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
		progress("%s took %.0f s, with %.0f%% of CPU time stolen", s.Name, time.Since(start).Seconds(), 100*stolen)
	}
	if b.json {
		return printJSON(b.out, l.figures)
	}
	var table rig.Table
	for _, f := range l.figures {
		decimals := 2
		if f.Value >= 100 || f.Value == float64(int64(f.Value)) {
			decimals = 0
		}
		table.Addf("%s\t%s\t%.*f %s", f.Scenario, f.Name, decimals, f.Value, f.Unit)
	}
	return table.Text(b.out)
}

func (l *scaleRun) report(name string, value float64, unit string) {
	l.figures = append(l.figures, figure{l.current, name, value, unit})
}

func (l *scaleRun) reportBytes(name string, bytes int64) {
	l.report(name, float64(bytes)/(1<<20), "MiB")
}

func (l *scaleRun) reportTime(name string, d time.Duration) { l.report(name, d.Seconds()*1e3, "ms") }

// fill makes sure that the pools run, are full and have indexed their blocks.
func (l *scaleRun) fill(pools ...*fullPool) (err error) {
	for _, s := range pools {
		if s.pool == nil {
			if s.pool, err = l.startPool(); err != nil {
				return err
			}
		}
		if s.volume == nil {
			if s.volume, err = s.createFull(fullName, s.bytes); err != nil {
				return err
			}
		}
		if err := s.AwaitIndex(l.ctx, waitLimit); err != nil {
			return err
		}
	}
	return nil
}

// waitLimit turns a daemon that hangs into an error.
const waitLimit = 2 * time.Minute

// withPool runs f on an empty pool, and removes that afterwards.
func (l *scaleRun) withPool(f func(*pool) error) error {
	p, err := l.startPool()
	if err != nil {
		return err
	}
	if err := f(p); err != nil {
		return err
	}
	return p.Destroy()
}

var (
	randomReads  = workload.Job{Random: true, Depth: 32}
	randomWrites = workload.Job{Random: true, Depth: 32, Write: true}
)
