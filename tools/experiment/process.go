package experiment

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

var anonymousKiB = regexp.MustCompile(`RssAnon:\s*(\d+)`)

// PrivateMiB sums the processes' own memory, without the guests' that they map.
func PrivateMiB(pids []int) (int, error) {
	total := 0
	for _, pid := range pids {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
		if err != nil {
			return 0, err
		}
		match := anonymousKiB.FindSubmatch(status)
		if match == nil {
			return 0, fmt.Errorf("process %d has ended", pid)
		}
		kib, err := strconv.Atoi(string(match[1]))
		if err != nil {
			return 0, err
		}
		total += kib
	}
	return total >> 10, nil
}

// CPUTime returns the processor time of all of a process's threads.
func CPUTime(pid int) (time.Duration, error) {
	const schedulerClock = 2 // see clock_getcpuclockid(3)
	var t unix.Timespec
	err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &t)
	return time.Duration(t.Nano()), os.NewSyscallError("clock_gettime", err)
}
