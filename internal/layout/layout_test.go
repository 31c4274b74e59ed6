package layout

import (
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

func expectMode(t *testing.T, path string, want fs.FileMode) {
	t.Helper()
	info, err := os.Stat(path)
	assert.OK(t, err)
	if info.Mode().Perm() != want {
		t.Errorf("%s has mode %v, want %v", path, info.Mode().Perm(), want)
	}
}

func TestListenReplacesOnlyStaleSockets(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	path := filepath.Join(t.TempDir(), "s")
	first, err := Listen(path, Group{})
	assert.OK(t, err)
	expectMode(t, path, 0o600)
	if _, err := Listen(path, Group{}); fault.KindOf(err) != fault.Conflict {
		t.Errorf("taking a live socket gave %v", err)
	}
	first.SetUnlinkOnClose(false)
	assert.OK(t, first.Close())
	second, err := Listen(path, Group{})
	assert.OK(t, err)
	assert.OK(t, second.Close())

	assert.OK(t, os.WriteFile(path, []byte("precious"), 0o600))
	if _, err := Listen(path, Group{}); fault.KindOf(err) != fault.Conflict {
		t.Errorf("taking a file's place gave %v", err)
	}
}

func TestLongestSocketPath(t *testing.T) {
	dir := t.TempDir() + "/"
	path := dir + strings.Repeat("x", maxSocketPath-len(dir))
	listener, err := Listen(path, Group{})
	assert.OK(t, err)
	assert.OK(t, listener.Close())
	if _, err := Listen(path+"x", Group{}); fault.KindOf(err) != fault.Invalid {
		t.Errorf("one byte more gave %v", err)
	}
}

func TestGroupPassesOnlyThroughOurDirectories(t *testing.T) {
	home := t.TempDir()
	assert.OK(t, os.Chmod(home, 0o700))
	assert.OK(t, os.Chmod(filepath.Dir(home), 0o755))
	l := Layout{Pool: filepath.Join(home, "pool")}
	assert.OK(t, os.Mkdir(l.Pool, 0o700))
	group, err := LookupGroup(strconv.Itoa(os.Getgid()))
	assert.OK(t, err)
	barred, err := l.MakeRunDir(group)
	assert.OK(t, err)
	if barred == "" || !strings.HasPrefix(home, barred) {
		t.Errorf("the way is said to be barred at %q, want %q", barred, home)
	}
	expectMode(t, home, 0o700)
	expectMode(t, l.Pool, 0o710)
	expectMode(t, l.Run(), 0o710)
}

func TestRecordOutlivesItsDaemonButIsNotCopiedAlive(t *testing.T) {
	want := Layout{Pool: t.TempDir(), RunDir: "/run/elsewhere", SocketGroup: "kvm"}
	expect := func(pool string, alive bool) {
		t.Helper()
		got, daemon, err := Find(pool)
		assert.OK(t, err)
		if got.Run() != want.RunDir || got.Pool != pool || daemon.Alive != alive || daemon.PID != os.Getpid() || !daemon.VerifyDuplicates {
			t.Errorf("found %+v, %+v", got, daemon)
		}
	}
	announcement, err := want.Announce(Policy{VerifyDuplicates: true}, Settings{})
	assert.OK(t, err)
	expect(want.Pool, true)
	duplicate := t.TempDir()
	assert.OK(t, os.CopyFS(duplicate, os.DirFS(want.Pool)))
	expect(duplicate, false)
	assert.OK(t, announcement.Close())
	expect(want.Pool, false)
}
