package dedup

import (
	"context"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"

	"vhost-dedup/dedup/internal/background"
)

// manual is an Executor without goroutines or sleep, so that a test repeats exactly. A
// task runs only when the test asks for that.
type manual struct {
	// random, if set, has jobs wait for Step, which takes any one. Otherwise they run at once.
	random *rand.Rand
	jobs   []func()
	// fetching keeps one fetch from running within another, whose writes may hold the last free blocks.
	fetching bool
	sleeping func() // if set, runs in place of a sleep

	mu    sync.Mutex
	tasks []*manualTask
}

type manualTask struct {
	*background.Task
	ctx context.Context //nolint:containedctx // its pool's life
	due time.Time       // zero while it waits to be woken
}

func (m *manual) Go(_ *sync.WaitGroup, job func()) {
	if m.random == nil {
		job()
	} else {
		m.jobs = append(m.jobs, job)
	}
}

func isFetch(job func()) bool {
	return strings.Contains(runtime.FuncForPC(reflect.ValueOf(job).Pointer()).Name(), "fill.(*fetch).run")
}

func (m *manual) Step() bool {
	if len(m.jobs) == 0 {
		return false
	}
	i := m.random.IntN(len(m.jobs))
	if m.fetching && isFetch(m.jobs[i]) {
		if i = slices.IndexFunc(m.jobs, func(job func()) bool { return !isFetch(job) }); i < 0 {
			return false
		}
	}
	job, was := m.jobs[i], m.fetching
	m.jobs, m.fetching = slices.Delete(m.jobs, i, i+1), was || isFetch(job)
	job()
	m.fetching = was
	return true
}

func (m *manual) Sleep(ctx context.Context, _ time.Duration) bool {
	if m.sleeping != nil {
		m.sleeping()
	}
	return ctx.Err() == nil
}

func (m *manual) Serve(ctx context.Context, _ *sync.WaitGroup, t *background.Task) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.tasks = append(m.tasks, &manualTask{Task: t, ctx: ctx})
}

// matching returns tasks that have not ended, oldest first.
func (m *manual) matching(match func(*manualTask) bool) []*manualTask {
	m.tasks = slices.DeleteFunc(m.tasks, func(t *manualTask) bool { return t.ctx == nil || t.ctx.Err() != nil })
	return slices.DeleteFunc(slices.Clone(m.tasks), func(t *manualTask) bool { return !match(t) })
}

func (t *manualTask) isDue() bool {
	return len(t.Woken()) > 0 || !t.due.IsZero() && !t.due.After(time.Now())
}

// run reports whether the task wants to run again without being woken.
func (t *manualTask) run() (again bool) {
	t.ForgetWake()
	next := t.Run()
	if t.due = (time.Time{}); next >= 0 {
		t.due = time.Now().Add(time.Duration(next))
	} else if next == background.Never {
		t.ctx = nil
	}
	return next >= 0
}

func (p *Pool) manual() *manual { return p.scheduler.Executor.(*manual) }

func (p *Pool) tasks(name string) []*manualTask {
	return p.manual().matching(func(t *manualTask) bool { return t.Name == name })
}

// runTask is for a name that only one has.
func (p *Pool) runTask(name string) (again bool) { return p.tasks(name)[0].run() }

// inBackground gives a rig the goroutines of a real pool.
func inBackground(r *rig) {
	r.limits.executor, r.limits.QuickSync = background.Goroutines{}, time.Millisecond
}
