package rig

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Memory is what some processes hold in RAM, in bytes.
type Memory struct {
	Private int64 // now, without the guests' RAM that they map
	Peak    int64 // with as much of that as they have touched
}

// MemoryOf sums up running processes.
func MemoryOf(pids ...int) (total Memory, err error) {
	for _, pid := range pids {
		process, err := procfs.NewProc(pid)
		if err != nil {
			return total, err
		}
		status, err := process.NewStatus()
		if err != nil {
			return total, err
		}
		if status.VmHWM == 0 {
			return total, fmt.Errorf("process %d has ended", pid)
		}
		total = Memory{total.Private + int64(status.RssAnon), total.Peak + int64(status.VmHWM)}
	}
	return total, nil
}

// ResetPeak makes a process's Memory.Peak start again from what it holds now.
func ResetPeak(pid int) error {
	const peakRSS = "5" // see proc_pid_clear_refs(5)
	return os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte(peakRSS), 0)
}

// IO is what a process has had read from disks and written to them, in bytes.
type IO struct{ Read, Written int64 }

// IOOf counts from a running process's start.
func IOOf(pid int) (IO, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return IO{}, err
	}
	counts, err := process.IO()
	return IO{int64(counts.ReadBytes), int64(counts.WriteBytes)}, err
}

// CPUSeconds returns the processor time that some processes use while do runs.
func CPUSeconds(do func() error, pids ...int) (float64, error) {
	before, errBefore := cpuTime(pids)
	err := do()
	after, errAfter := cpuTime(pids)
	return (after - before).Seconds(), errors.Join(errBefore, err, errAfter)
}

func cpuTime(pids []int) (total time.Duration, err error) {
	const schedulerClock = 2 // see clock_getcpuclockid(3)
	for _, pid := range pids {
		var t unix.Timespec
		if err := unix.ClockGettime(int32(^pid<<3|schedulerClock), &t); err != nil {
			return 0, os.NewSyscallError("clock_gettime", err)
		}
		total += time.Duration(t.Nano())
	}
	return total, nil
}

// StealShare returns the share of processor time that a hypervisor withholds from
// this machine while do runs. It explains slow, scattered results on a shared
// host, and is zero where it cannot be read.
func StealShare(do func() error) (float64, error) {
	stolenBefore, totalBefore := machineTimes()
	err := do()
	stolen, total := machineTimes()
	if total <= totalBefore {
		return 0, err
	}
	return (stolen - stolenBefore) / (total - totalBefore), err
}

func machineTimes() (stolen, total float64) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, 0
	}
	stat, _ := proc.Stat() // zero if it fails
	c := stat.CPUTotal
	return c.Steal, c.User + c.Nice + c.System + c.Idle + c.Iowait + c.IRQ + c.SoftIRQ + c.Steal
}
