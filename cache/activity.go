package cache

// What an agent learns from here is about its own guest alone. Other guests'
// borrows would tell it what they read.

// Activity is a guest's totals.
type Activity struct {
	Served int64 // pages that it has read or written
	// SelfLoans counts the reads that hints have a part in: those that borrowed one
	// of its own pages that the agent watches, or tried one and found it changed.
	SelfLoans int64
}

func (g *guest) noteSelfLoan(hinted, succeeded bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.selfLent = true; hinted && !g.paused || !succeeded {
		g.activity.SelfLoans++
	}
}

// Activity returns the totals of the agent's guest.
func (a *Agent) Activity() Activity {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	return a.guest.activity
}

// Helping reports whether the guest has borrowed its own pages since the last
// call, in which case late hints cost it reads.
func (a *Agent) Helping() bool {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	helping := a.guest.selfLent
	a.guest.selfLent = false
	return helping
}

// Dispensable reports whether the guest's pages are also lent without hints.
func (a *Agent) Dispensable() bool { return a.cache.mode == Auto }

// SetPaused says whether the agent has stopped reporting changes.
func (a *Agent) SetPaused(on bool) {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	if a.activeLocked() {
		a.guest.paused = on
	}
}

// SetResting is the former name of SetPaused.
//
// Deprecated: Use [Agent.SetPaused].
func (a *Agent) SetResting(on bool) { a.SetPaused(on) }
