package main

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakeagent"
)

func TestFrozenGuestIsThawedHoweverTheCommandEnds(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	c.ok("volume", "create", "a", "1M")
	for _, test := range []struct {
		name    string
		frozen  func(*os.Process) error
		code    int
		volumes string
	}{
		{"done", func(*os.Process) error { return nil }, 0, "a done"},
		{"taken", func(*os.Process) error { return c.command("volume", "create", "taken", "1M").Run() }, 4, "a done taken"},
		{"killed", (*os.Process).Kill, -1, "a done taken"},
		{"suspended", func(p *os.Process) error { return p.Signal(syscall.SIGTSTP) }, 0, "a done suspended taken"},
	} {
		socket, process := c.bed.Path("qga"), make(chan *os.Process, 1)
		agent := fakeagent.Start(t, socket, func(command string) string {
			if command == fakeagent.Freeze {
				if err := test.frozen(<-process); err != nil {
					t.Error(err)
				}
			}
			return ""
		})
		cmd := c.command("volume", "snapshot", "a", test.name, "--freeze", socket)
		check(t, cmd.Start())
		process <- cmd.Process
		_ = cmd.Wait()
		assert.Equal(t, "exit code when "+test.name, cmd.ProcessState.ExitCode(), test.code)
		eventually(t, "the guest is thawed", func() bool { return strings.HasSuffix(agent.Commands(), "freeze thaw") })
		c.expectVolumes(test.volumes)
	}
	c.refused(3, "no volume", "volume", "snapshot", "absent", "b", "--freeze", c.bed.Path("absent"))
	c.refused(3, "guest agent", "volume", "snapshot", "a", "b", "--freeze", c.bed.Path("absent"))
}
