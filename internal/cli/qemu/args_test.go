package qemu

import (
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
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

// The manual shows which parts of a domain to copy, and must miss none that the agent needs.
func TestRecipeForConvertingADomain(t *testing.T) {
	manual := string(assert.Must(os.ReadFile("../../../docs/guide/vms.md")))
	var domain strings.Builder
	vm := VM{Disks: []Disk{{Name: "web1", Socket: "/run/vhost-dedup/web1.sock"}}, Bridge: "/run/vhost-dedup/vsock-bridge"}
	assert.OK(t, vm.WriteDomain(&domain))
	for _, part := range []string{`xmlns:qemu="[^"]+"`, `<memoryBacking>.*</memoryBacking>`, `<disk .*</disk>`, `<qemu:commandline>.*</qemu:commandline>`} {
		if text := regexp.MustCompile("(?s)" + part).FindString(domain.String()); text == "" || !strings.Contains(manual, text) {
			t.Errorf("docs/guide/vms.md lacks %s:\n%s", part, text)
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
