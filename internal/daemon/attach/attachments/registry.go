// Package attachments remembers which VMs hold which disks, from one daemon to the
// next. A VM that loses its connection keeps dialling the socket's path, and
// would carry on with any disk that it found there. So may an NBD client, of which a
// disk can have several: those are members.
//
// Each entry is an empty file beside the sockets, whose name says it all. So it
// is made in one step and needs no space, and no sync either: it means nothing
// after a reboot. An entry goes when its VM hangs up or is seen to have ended,
// which bounds their number by the connections that VMs have lost.
package attachments

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// These are the reasons for keeping a VM from a disk.
var (
	// ErrOtherDisk means that the VM holds an earlier disk of the same name.
	ErrOtherDisk = errors.New("it was using an earlier volume of this name, and would take this one for that")
	// ErrOtherVM means that another VM holds the disk. That one would come back,
	// with its filesystems still mounted, to whatever this one had made of them.
	ErrOtherVM = errors.New("another VM is waiting to get this volume back")
)

// Disk is one volume. Another can take its name, but not its serial.
type Disk struct{ Name, Serial string }

// Registry is the entries of one run directory. It is safe for concurrent use.
type Registry struct {
	dir string
	// scope is the boot and the directory's inode. Nobody dials the sockets of an
	// earlier boot, or those in a copy of the directory.
	scope     string
	namespace uint64

	mu      sync.Mutex
	entries map[string][]entry // by the disk's name
	deleted []string           // names of deleted disks that still have entries
}

type entry struct {
	serial string
	vm     Process
	file   string // empty if it could not be made
}

// An entry's file is named by these fields, with separator for each space.
const (
	fileFormat = "%s %s %s %d %d %d %s" // kind, name, serial, pid, start, pid namespace, scope
	separator  = "@"                    // in no volume's name

	vmKind, memberKind = "vm", "nbd"
)

// Open reads the entries in dir, which may be absent, and removes stale ones.
func Open(dir string) (*Registry, error) {
	r := &Registry{dir: dir, namespace: pidNamespace(), entries: map[string][]entry{}}
	files, err := os.ReadDir(dir)
	var stat unix.Stat_t
	if err == nil {
		err = unix.Stat(dir, &stat)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	} else if err != nil {
		return nil, fmt.Errorf("cannot tell which VMs are waiting for their disks: %w", err)
	}
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // without it, entries outlast a reboot
	r.scope = fmt.Sprintf("%.8s-%d", boot, stat.Ino)
	for _, file := range files {
		if kind, _, _ := strings.Cut(file.Name(), separator); kind == vmKind || kind == memberKind {
			r.load(file.Name())
		}
	}
	for name := range r.entries {
		r.dropLocked(name, entry.stale)
	}
	return r, nil
}

func (r *Registry) load(file string) {
	e := entry{file: filepath.Join(r.dir, file)}
	var kind, name, scope string
	var namespace uint64
	_, err := fmt.Sscanf(strings.ReplaceAll(file, separator, " "), fileFormat, &kind, &name, &e.serial, &e.vm.pid, &e.vm.started, &namespace, &scope)
	switch {
	case err != nil || e.vm.pid < 0: // not one of ours
	case scope != r.scope:
		e.remove()
	default:
		if namespace != r.namespace {
			e.vm = Process{}
		}
		e.vm.member = kind == memberKind
		r.entries[name] = append(r.entries[name], e)
	}
}

// remove may fail: the next Open judges the file again.
func (e entry) remove() { _ = os.Remove(e.file) }

// stale also covers an entry whose file the operator has removed.
func (e entry) stale() bool {
	if _, err := os.Lstat(e.file); e.file != "" && errors.Is(err, fs.ErrNotExist) {
		return true
	}
	return e.vm.ended()
}

func (r *Registry) dropLocked(name string, unwanted func(entry) bool) {
	r.entries[name] = slices.DeleteFunc(r.entries[name], func(e entry) bool {
		drop := unwanted(e)
		if drop {
			e.remove()
		}
		return drop
	})
	if len(r.entries[name]) == 0 {
		delete(r.entries, name)
	}
}

// findLocked returns a live entry that matches, and drops the stale ones that do.
func (r *Registry) findLocked(name string, matches func(entry) bool) (entry, bool) {
	r.dropLocked(name, func(e entry) bool { return matches(e) && e.stale() })
	if i := slices.IndexFunc(r.entries[name], matches); i >= 0 {
		return r.entries[name][i], true
	}
	return entry{}, false
}

// Deleted drops the entries of ended VMs under the name of a disk that is gone, and
// under earlier such names, since nobody may ask after them again.
func (r *Registry) Deleted(name string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Contains(r.deleted, name) {
		r.deleted = append(r.deleted, name)
	}
	r.deleted = slices.DeleteFunc(r.deleted, func(name string) bool {
		r.dropLocked(name, entry.stale)
		return len(r.entries[name]) == 0
	})
}

// Enter notes that the process pid, or an unknown one for 0, holds disk. With
// ErrOtherDisk or ErrOtherVM it must not be let at the disk. Any other error only
// means that the entry will not outlast this Registry.
func (r *Registry) Enter(disk Disk, pid int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkLocked(disk, pid); err != nil {
		return err
	}
	if _, found := r.findLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) && e.vm.pid == pid }); found {
		return nil
	}
	if e, found := r.findLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) && !e.vm.mayBe(pid) }); found {
		return fmt.Errorf("%w (%v); give this one a clone, stop that one or, if it no longer has the disk, remove %s", ErrOtherVM, e.vm, e.file)
	}
	return r.addLocked(disk, Identify(pid), create)
}

func (e entry) isVMOf(disk Disk) bool     { return e.serial == disk.Serial && !e.vm.member }
func (e entry) isMemberOf(disk Disk) bool { return e.serial == disk.Serial && e.vm.member }

// Join is Enter for a member. It leaves it to the caller who else may hold the disk.
func (r *Registry) Join(disk Disk, pid int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkLocked(disk, pid); err != nil {
		return err
	}
	if _, found := r.findLocked(disk.Name, func(e entry) bool { return e.isMemberOf(disk) && e.vm.pid == pid }); found {
		return nil
	}
	return r.addLocked(disk, Identify(pid).AsMember(), create)
}

// IsMember reports whether the process may be one that has joined disk, and not left it.
func (r *Registry) IsMember(disk Disk, pid int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.findLocked(disk.Name, func(e entry) bool { return e.isMemberOf(disk) && (e.vm.pid == pid || e.vm.pid == 0) })
	return found
}

// LeaveGroup is Leave for a member.
func (r *Registry) LeaveGroup(disk Disk, pid int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropLocked(disk.Name, func(e entry) bool { return e.isMemberOf(disk) && (e.vm.pid == pid || e.vm.pid == 0) })
}

// Pass is Enter for a process that takes disk from its holder. A successor of
// this Registry finds one of the two, and never both or neither.
func (r *Registry) Pass(disk Disk, pid int) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.checkLocked(disk, pid); err != nil {
		return err
	}
	before, _ := r.findLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) })
	r.entries[disk.Name] = slices.DeleteFunc(r.entries[disk.Name], func(e entry) bool { return e == before })
	r.dropLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) })
	return r.addLocked(disk, Identify(pid), func(file string) error {
		if os.Rename(before.file, file) == nil {
			return nil
		}
		before.remove()
		return create(file)
	})
}

// checkLocked fails if the process may hold an earlier disk of the name.
func (r *Registry) checkLocked(disk Disk, pid int) error {
	if e, found := r.findLocked(disk.Name, func(e entry) bool { return e.serial != disk.Serial && e.vm.mayBe(pid) }); found {
		return fmt.Errorf("%w; restart the VM or, if it no longer has that disk, remove %s", ErrOtherDisk, e.file)
	}
	r.dropLocked(disk.Name, entry.stale)
	return nil
}

func create(file string) error { return os.WriteFile(file, nil, 0o600) }

func (r *Registry) addLocked(disk Disk, p Process, makeFile func(string) error) error {
	e, kind := entry{serial: disk.Serial, vm: p}, vmKind
	if p.member {
		kind = memberKind
	}
	file := fmt.Sprintf(fileFormat, kind, disk.Name, e.serial, p.pid, e.vm.started, r.namespace, r.scope)
	file = filepath.Join(r.dir, strings.ReplaceAll(file, " ", separator))
	err := makeFile(file)
	if err == nil {
		e.file = file
	}
	r.entries[disk.Name] = append(r.entries[disk.Name], e)
	return err
}

// Leave notes that the process pid has given disk up.
func (r *Registry) Leave(disk Disk, pid int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.dropLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) && (e.vm.pid == pid || e.vm.pid == 0) })
}

// Holder returns a VM that holds disk, or else a member, whether or not it is connected.
func (r *Registry) Holder(disk Disk) (vm Process, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	e, found := r.findLocked(disk.Name, func(e entry) bool { return e.isVMOf(disk) })
	if !found {
		e, found = r.findLocked(disk.Name, func(e entry) bool { return e.isMemberOf(disk) })
	}
	return e.vm, found
}

// Knows reports whether some VM may hold a disk of this name.
func (r *Registry) Knows(name string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.entries[name]) > 0
}

// Names returns all that it Knows.
func (r *Registry) Names() map[string]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	names := map[string]bool{}
	for name := range r.entries {
		names[name] = true
	}
	return names
}

// Refuses reports whether Enter would turn some VM away from disk.
func (r *Registry) Refuses(disk Disk) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.findLocked(disk.Name, func(e entry) bool { return e.serial != disk.Serial })
	return found
}
