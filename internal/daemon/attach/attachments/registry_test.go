package attachments

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
)

var first, second = Disk{"a.b", "vd-1"}, Disk{"a.b", "vd-2"}

func open(t *testing.T, dir string) *Registry {
	t.Helper()
	r, err := Open(dir)
	assert.OK(t, err)
	return r
}

func expectHeld(t *testing.T, r *Registry, when string, want bool) {
	t.Helper()
	if _, held := r.Holder(first); held != want || r.Refuses(second) != want || r.Refuses(first) {
		t.Errorf("%s: held is %t, and refused %t", when, held, r.Refuses(second))
	}
}

func onlyFile(t *testing.T, dir string) string {
	t.Helper()
	files, err := os.ReadDir(dir)
	if err != nil || len(files) != 1 {
		t.Fatalf("the files are %v, %v", files, err)
	}
	return filepath.Join(dir, files[0].Name())
}

func TestEntryLastsAsLongAsItsProcess(t *testing.T) {
	dir := t.TempDir()
	vm := exec.CommandContext(t.Context(), "sleep", "1h")
	assert.OK(t, vm.Start())
	pid := vm.Process.Pid
	assert.OK(t, open(t, dir).Enter(first, pid))

	r := open(t, dir)
	assert.OK(t, r.Enter(first, pid))
	onlyFile(t, dir)
	r.Leave(first, os.Getpid())
	r.Leave(second, pid)
	expectHeld(t, r, "after others have left", true)
	for _, suspect := range []int{pid, 0} {
		if err := r.Enter(second, suspect); !errors.Is(err, ErrOtherDisk) {
			t.Errorf("pid %d at the second disk: %v", suspect, err)
		}
	}
	assert.OK(t, r.Enter(second, os.Getpid()))
	r.Leave(second, os.Getpid())

	assert.OK(t, vm.Process.Kill())
	assert.OK(t, unix.Waitid(unix.P_PID, pid, nil, unix.WEXITED|unix.WNOWAIT, nil))
	expectHeld(t, r, "with a zombie", false)
	_ = vm.Wait()
	assert.OK(t, r.Enter(first, pid))
	expectHeld(t, open(t, dir), "with no process", false)
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		t.Errorf("%v are left", files)
	}
}

func TestEntryIsNotTakenForAnotherProcess(t *testing.T) {
	const started, namespace, scope = 4, 5, 6
	for _, test := range []struct {
		when   string
		fields map[int]string
		held   bool
	}{
		{"unchanged", nil, true},
		{"with the pid reused", map[int]string{started: "1"}, false},
		{"with the start hidden", map[int]string{started: "0"}, true},
		{"with a pid of another namespace", map[int]string{started: "1", namespace: "1"}, true},
		{"after a reboot", map[int]string{scope: "0000000g-%d"}, false},
	} {
		dir := t.TempDir()
		assert.OK(t, open(t, dir).Enter(first, os.Getpid()))
		var stat unix.Stat_t
		assert.OK(t, unix.Stat(dir, &stat))
		file := onlyFile(t, dir)
		fields := strings.Split(filepath.Base(file), separator)
		for i, text := range test.fields {
			fields[i] = strings.ReplaceAll(text, "%d", fmt.Sprint(stat.Ino))
		}
		assert.OK(t, os.Rename(file, filepath.Join(dir, strings.Join(fields, separator))))
		expectHeld(t, open(t, dir), test.when, test.held)
	}
}

func TestUnknownProcessCountsUntilItsFileIsRemoved(t *testing.T) {
	dir, duplicate := t.TempDir(), t.TempDir()
	r := open(t, dir)
	assert.OK(t, r.Enter(first, 0))
	assert.OK(t, os.CopyFS(duplicate, os.DirFS(dir)))
	expectHeld(t, open(t, duplicate), "in a copy", false)
	if err := r.Enter(second, os.Getpid()); !errors.Is(err, ErrOtherDisk) || !strings.Contains(err.Error(), onlyFile(t, dir)) {
		t.Errorf("at the second disk: %v", err)
	}
	assert.OK(t, os.Remove(onlyFile(t, dir)))
	expectHeld(t, r, "without the file", false)
}

func TestEntryThatCannotBeWrittenStillCounts(t *testing.T) {
	r := open(t, filepath.Join(t.TempDir(), "absent"))
	if err := r.Enter(first, os.Getpid()); err == nil || errors.Is(err, ErrOtherDisk) {
		t.Errorf("entering gave %v", err)
	}
	expectHeld(t, r, "in memory", true)
}

func TestDiskIsKeptForItsHolder(t *testing.T) {
	dir := t.TempDir()
	vm := exec.CommandContext(t.Context(), "sleep", "1h")
	assert.OK(t, vm.Start())
	assert.OK(t, open(t, dir).Enter(first, vm.Process.Pid))

	r := open(t, dir)
	if err := r.Enter(first, os.Getpid()); !errors.Is(err, ErrOtherVM) || !strings.Contains(err.Error(), onlyFile(t, dir)) {
		t.Errorf("a second VM: %v", err)
	}
	assert.OK(t, r.Enter(first, vm.Process.Pid))
	assert.OK(t, r.Enter(first, 0)) // it may be the holder

	assert.OK(t, vm.Process.Kill())
	_ = vm.Wait()
	assert.OK(t, r.Enter(first, os.Getpid()))
}

func TestDiskPassesToOneProcess(t *testing.T) {
	dir := t.TempDir()
	source := os.Getppid()
	r := open(t, dir)
	assert.OK(t, r.Enter(first, source))
	assert.Fails(t, r.Pass(second, source), ErrOtherDisk)
	assert.OK(t, r.Pass(first, os.Getpid()))
	onlyFile(t, dir)
	for _, r := range []*Registry{r, open(t, dir)} {
		assert.Fails(t, r.Enter(first, source), ErrOtherVM)
		assert.OK(t, r.Enter(first, os.Getpid()))
	}
}

func TestEntryOfADeletedDiskGoesAtADeletionAfterItsVM(t *testing.T) {
	dir := t.TempDir()
	vm := exec.CommandContext(t.Context(), "sleep", "1h")
	assert.OK(t, vm.Start())
	r := open(t, dir)
	assert.OK(t, r.Enter(first, vm.Process.Pid))
	r.Deleted(first.Name)
	onlyFile(t, dir)
	assert.OK(t, vm.Process.Kill())
	_ = vm.Wait()
	r.Deleted("another")
	assert.Equal(t, "files left", len(assert.Must(os.ReadDir(dir))), 0)
}
