package agent

import (
	"bytes"
	"os"
	"time"
)

const (
	// loadWindow is the shortest span to judge: idle time has steps of 10 ms.
	loadWindow = 100 * time.Millisecond
	// staleWindow is the longest: beyond it, the agent has been asleep.
	staleWindow = time.Second
	// A guest is starved if its idle time is under this fraction of one CPU.
	spareFraction = 4
)

// loadMeter tells whether the guest has had CPU time to spare lately.
type loadMeter struct {
	sampled    time.Time
	idle       time.Duration
	wasStarved bool
}

func (m *loadMeter) starved(now time.Time, idleTime func() (time.Duration, error)) bool {
	if elapsed := now.Sub(m.sampled); elapsed >= loadWindow {
		idle, err := idleTime()
		m.wasStarved = err == nil && elapsed < staleWindow && idle-m.idle < elapsed/spareFraction
		m.sampled, m.idle = now, idle
	}
	return m.wasStarved
}

// idleTime returns how long all CPUs together have idled since boot.
func idleTime() (time.Duration, error) {
	line, err := os.ReadFile("/proc/uptime")
	if err != nil {
		return 0, err
	}
	_, idle, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	return time.ParseDuration(string(idle) + "s")
}
