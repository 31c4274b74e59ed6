package qemu

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestReconnectIsSpelledForTheVersion(t *testing.T) {
	vm := VM{Disks: []Disk{{Name: "a", Socket: "/x,y/a.sock"}}}
	for version, want := range map[Version]string{
		{7, 2}: "reconnect=1", {9, 1}: "reconnect=1", {9, 2}: "reconnect-ms=250", {10, 0}: "reconnect-ms=250",
	} {
		if got := vm.Args(version)[1]; got != "socket,id=vd-a,path=/x,,y/a.sock,"+want {
			t.Errorf("QEMU %v gets %q", version, got)
		}
	}
}

func TestShellReadsTheLineBack(t *testing.T) {
	for _, test := range []struct {
		args   []string
		quoted bool
	}{
		{[]string{"-chardev", "socket,id=a,path=/home/zoë/a.sock"}, false},
		{[]string{"path=/my pool/it's $HOME/*", ""}, true},
	} {
		line, quoted := ShellLine(test.args)
		out, err := exec.Command("sh", "-c", `printf '%s\n' `+line).Output()
		if got := strings.Split(strings.TrimSuffix(string(out), "\n"), "\n"); err != nil || quoted != test.quoted || !slices.Equal(got, test.args) {
			t.Errorf("%s (quoted: %t) reads as %q, %v", line, quoted, got, err)
		}
	}
}

func TestTargetNames(t *testing.T) {
	for index, want := range map[int]string{0: "vda", 25: "vdz", 26: "vdaa", 52: "vdba"} {
		if got := targetName(index); got != want {
			t.Errorf("disk %d is %s, want %s", index, got, want)
		}
	}
}
