package attachments

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Process is a VM's process, or an NBD client's. What cannot be known of it is zero, and then counts
// in favour of its being alive.
type Process struct {
	pid     int    // unknown across pid namespaces
	started uint64 // in clock ticks since boot; unknown where /proc hides it
	member  bool   // it has the disk over NBD, perhaps beside others
}

// IsMember reports whether the process has its disk over NBD.
func (p Process) IsMember() bool { return p.member }

// AsMember returns the process as one that does.
func (p Process) AsMember() Process {
	p.member = true
	return p
}

// Describe names the process in a sentence.
func (p Process) Describe() string {
	if p.member {
		return fmt.Sprintf("an NBD client (%v)", p)
	}
	return fmt.Sprintf("a VM (%v)", p)
}

func (p Process) String() string {
	if p.pid == 0 {
		return "pid unknown"
	}
	return fmt.Sprint("pid ", p.pid)
}

// PID is 0 if it is unknown.
func (p Process) PID() int { return p.pid }

// Name is what the process calls itself, or empty.
func (p Process) Name() string {
	stat, _ := statOf(p.pid)
	return stat.Comm
}

// Identify returns the process that has a pid now.
func Identify(pid int) Process {
	stat, _ := statOf(pid)
	return Process{pid: pid, started: stat.Starttime}
}

func statOf(pid int) (procfs.ProcStat, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return procfs.ProcStat{}, err
	}
	return process.Stat()
}

// BootsAfresh reports whether the process is seen to be a QEMU that cannot be the
// target of a migration, for which it needs -incoming on its command line.
func BootsAfresh(pid int) bool { return bootsAfresh(argumentsOf(pid)) }

// RunsAGuest reports whether the process is a QEMU that does, and whether that can be seen.
func RunsAGuest(pid int) (runs, known bool) {
	args := argumentsOf(pid)
	return isQEMU(args), len(args) > 0
}

// argumentsOf returns none where /proc hides them.
func argumentsOf(pid int) (args []string) {
	if process, err := procfs.NewProc(pid); err == nil {
		args, _ = process.CmdLine()
	}
	return args
}

func bootsAfresh(args []string) bool { return isQEMU(args) && !hasOption(args, "incoming", "") }

// isQEMU knows one under any name by its options, since vhost-user needs shared
// memory and only QEMU asks for that in these ways. The names are for one whose
// memory is not shared. A loader may come before them, but "kvm" is also a value of
// other programs' options.
func isQEMU(args []string) bool {
	isProgram := func(arg string) bool {
		name := filepath.Base(arg)
		return strings.HasPrefix(name, "qemu-system-") || name == "qemu-kvm"
	}
	return hasOption(args, "object", "memory-backend-") || hasOption(args, "mem-path", "") || hasOption(args, "readconfig", "") ||
		slices.ContainsFunc(args, isProgram) || len(args) > 0 && filepath.Base(args[0]) == "kvm"
}

// hasOption reports whether an option, with one dash or two, has a value that contains part.
func hasOption(args []string, name, part string) bool {
	for i := 1; i < len(args); i++ {
		if (args[i-1] == "-"+name || args[i-1] == "--"+name) && strings.Contains(args[i], part) {
			return true
		}
	}
	return false
}

// ended reports whether the process is known to be gone.
func (p Process) ended() bool {
	if p.pid == 0 {
		return false
	}
	stat, err := statOf(p.pid)
	if err != nil {
		return errors.Is(unix.Kill(p.pid, 0), unix.ESRCH)
	}
	// A zombie that counts more than itself has only lost its first thread.
	return stat.State == "Z" && stat.NumThreads <= 1 || p.started != 0 && p.started != stat.Starttime
}

// mayBe reports whether p, which has not ended, could be the process with pid.
func (p Process) mayBe(pid int) bool { return p.pid == pid || p.pid == 0 || pid == 0 }

// pidNamespace identifies the namespace that gives pids their meaning here, or is 0.
func pidNamespace() uint64 {
	var stat unix.Stat_t
	_ = unix.Stat("/proc/self/ns/pid", &stat)
	return stat.Ino
}
