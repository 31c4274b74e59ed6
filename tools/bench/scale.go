package main

import (
	"errors"
	"fmt"
	"os"
	"text/tabwriter"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/workload"
)

// A scenario is one measurement of the scale command.
type scenario struct {
	name string
	run  func(*lab) error
}

func (s scenario) String() string { return s.name }

// The scenarios share two pools. Memory is first because it watches the large
// one being filled, and the last two empty it.
var scenarios = []scenario{
	{"memory", (*lab).memory},
	{"index", (*lab).index},
	{"throughput", (*lab).throughput},
	{"restart", (*lab).restart},
	{"clone", (*lab).clone},
	{"upgrade", (*lab).upgrade},
	{"empty", (*lab).empty},
	{"references", (*lab).references},
	{"fairness", (*lab).fairness},
	{"aging", (*lab).aging},
	{"locks", (*lab).locks},
	{"queues", (*lab).queues},
	{"idle", (*lab).idle},
	{"trim", (*lab).trim},
	{"delete", (*lab).deletion},
}

// A figure is one line of the report.
type figure struct {
	Scenario string  `json:"scenario"`
	Name     string  `json:"name"`
	Value    float64 `json:"value"`
	Unit     string  `json:"unit"`
}

// fullName is the volume of a store.
const fullName = "full"

// A store is a pool with one volume full of unique blocks.
type store struct {
	*pool
	bytes  int64
	volume *workload.Volume // nil until filled, and after being emptied
}

func (s *store) String() string { return size.Format(s.bytes) }

// A lab runs scenarios and collects their figures.
type lab struct {
	*rig
	small, large   store
	referenceCount int

	current string
	figures []figure
}

func measureScale(r *rig, chosen []scenario, large int64, references int) error {
	if err := checkSize(large); err != nil {
		return err
	}
	l := &lab{rig: r, small: store{bytes: int64(r.size)}, large: store{bytes: large}, referenceCount: references}
	for _, s := range chosen {
		l.current = s.name
		start, stolen := time.Now(), watchStolenTime()
		if err := s.run(l); err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		progress("%s took %.0f s, with %.0f%% of CPU time stolen", s.name, time.Since(start).Seconds(), 100*stolen())
	}
	if r.json {
		return printJSON(r.out, l.figures)
	}
	w := tabwriter.NewWriter(r.out, 0, 0, 2, ' ', 0)
	for _, f := range l.figures {
		decimals := 2
		if f.Value >= 100 || f.Value == float64(int64(f.Value)) {
			decimals = 0
		}
		fmt.Fprintf(w, "%s\t%s\t%.*f %s\n", f.Scenario, f.Name, decimals, f.Value, f.Unit)
	}
	return w.Flush()
}

func (l *lab) report(name string, value float64, unit string) {
	l.figures = append(l.figures, figure{l.current, name, value, unit})
}

func (l *lab) reportBytes(name string, bytes int64) { l.report(name, float64(bytes)/(1<<20), "MiB") }

func (l *lab) reportTime(name string, d time.Duration) { l.report(name, d.Seconds()*1e3, "ms") }

// fill makes sure that the stores run, are full and have indexed their blocks.
func (l *lab) fill(stores ...*store) (err error) {
	for _, s := range stores {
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
		if err := s.await("its index", func(st control.Stats) bool { return st.IndexReady }); err != nil {
			return err
		}
	}
	return nil
}

// await polls the daemon's statistics until they satisfy done.
func (p *pool) await(what string, done func(control.Stats) bool) error {
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if st, err := p.stats(); err != nil || done(st) {
			return err
		}
	}
	return fmt.Errorf("the daemon keeps us waiting for %s", what)
}

// withPool runs f on an empty pool, and removes that afterwards.
func (l *lab) withPool(f func(*pool) error) error {
	p, err := l.startPool()
	if err != nil {
		return err
	}
	if err := f(p); err != nil {
		return err
	}
	return errors.Join(p.Stop(), os.RemoveAll(p.Pool))
}

var (
	randomReads  = workload.Job{Random: true, Depth: 32}
	randomWrites = workload.Job{Random: true, Depth: 32, Write: true}
)
