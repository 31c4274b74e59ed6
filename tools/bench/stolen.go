package main

import "github.com/prometheus/procfs"

// watchStolenTime returns a function that tells what share of processor time a
// hypervisor has withheld from this machine since. It explains slow, scattered
// results on a shared host, and is zero where it cannot be read.
func watchStolenTime() func() float64 {
	stolenBefore, totalBefore := processorTimes()
	return func() float64 {
		stolen, total := processorTimes()
		if total <= totalBefore {
			return 0
		}
		return (stolen - stolenBefore) / (total - totalBefore)
	}
}

func processorTimes() (stolen, total float64) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return 0, 0
	}
	stat, err := proc.Stat()
	if err != nil {
		return 0, 0
	}
	c := stat.CPUTotal
	return c.Steal, c.User + c.Nice + c.System + c.Idle + c.Iowait + c.IRQ + c.SoftIRQ + c.Steal
}
