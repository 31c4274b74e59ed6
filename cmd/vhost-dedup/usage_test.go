package main

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"vhost-dedup/internal/testkit/assert"
)

func TestMistypedCommandLines(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	for line, words := range map[string]string{
		"stat":                           `did you mean "stats"`,
		"volume craete":                  `did you mean "create"`,
		"volume create a":                "missing SIZE",
		"volume create a 10 G":           `unexpected argument "G"`,
		"volume create a 10":             "add a unit",
		"volume create a 0":              "positive",
		"volume create a -1G":            "negative",
		"volume create a 1,5G":           "not a size",
		"volume create ../a 1G":          "letters, digits",
		"volume delete ..":               "letters, digits",
		"volume set a --iops -1":         "from 0",
		"volume snapshot a b c":          `missing NAME after "c"`,
		"volume rollback a":              "missing SNAPSHOT",
		"volume set a":                   "nothing to set",
		"volume import a b --format iso": "qcow2",
		"stats --verbose":                "unknown flag",
		"attach a":                       "missing --qmp",
		"detach --qmp q":                 "missing VOLUME",
		"qemu-args a a":                  "only once",
		"qemu-args a --ram 2048":         "add a unit",
		"qemu-args a --vsock host":       "--cid",
	} {
		c.refused(2, words, strings.Fields(line)...)
	}
	c.refused(2, "such as vdb", "qemu-args", "a", "--libvirt-disk", "/dev/sdb")
	c.refused(2, "one volume", "qemu-args", "a", "b", "--libvirt-disk", "vdb")
	c.refused(2, "--ram is for a whole VM", "qemu-args", "a", "--libvirt-disk", "vdb", "--ram", "1G")
	c.refused(3, "-qmp unix:", "attach", "a", "--qmp", c.bed.Path("absent"))
}

func TestQEMUArgsFollowTheBridge(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	c.ok("volume", "create", "a", "1M")
	c.ok("volume", "create", "b", "1M")
	o := c.ok("qemu-args", "a", "b", "--ram", "1.5G")
	expectText(t, o.stdout, "-m 1536M ", "size=1536M,share=on", c.Socket("a"), c.Socket("b"))
	expectText(t, o.stderr, "vhost-dedup serve", "vhost-dedup vsock-bridge")
	if strings.Contains(o.stdout, "vsock") || strings.Count(o.stdout, "\n") != 1 {
		t.Errorf("with no bridge: %s", o.stdout)
	}
	expectText(t, c.ok("qemu-args", "a", "--vsock", "host", "--cid", "42").stdout, "vhost-vsock-pci,guest-cid=42")

	c.serving()
	bridge, err := c.StartBridge(t.Context(), "a")
	check(t, err)
	if o = c.ok("qemu-args", "a"); strings.Count(o.stderr, "\n") != 1 || !strings.Contains(o.stderr, "detach --bridge") || !strings.Contains(o.stdout, bridge) {
		t.Errorf("with a bridge: %+v", o)
	}
	o = c.ok("qemu-args", "a", "--libvirt")
	expectText(t, o.stdout, "refuses to save or migrate")
	expectText(t, o.stderr, "cannot save or migrate")
	c.refused(4, "another process is listening", "vsock-bridge", "a")
	for _, vsock := range []string{"--vsock bridge", "--vsock none", "--vsock host --cid 42"} {
		domain := c.ok(append([]string{"qemu-args", "a", "b", "--libvirt"}, strings.Fields(vsock)...)...).stdout
		runTool(t, "virt-xml-validate", c.file("domain.xml", []byte(domain)), "domain")
	}
	expectText(t, c.ok(cobra.ShellCompRequestCmd, "volume", "clone", "").stdout, "a\nb\n")
}

// Every example must parse, and the reference must know every command and flag.
func TestHelpAndReferenceAreComplete(t *testing.T) {
	reference := assert.Must(os.ReadFile("../../docs/commands.md"))
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for line := range strings.Lines(cmd.Example) {
			_, call, _ := strings.Cut(line, "vhost-dedup ")
			if end := strings.IndexAny(call, ")&>"); end >= 0 {
				call = call[:end]
			}
			target, args, err := new(app).rootCommand().Find(strings.Fields(call))
			check(t, err)
			if err := errors.Join(target.ParseFlags(args), target.ValidateArgs(target.Flags().Args())); err != nil {
				t.Errorf("example %q: %v", line, err)
			}
		}
		wanted := []string{strings.TrimPrefix(cmd.CommandPath(), "vhost-dedup ")}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { wanted = append(wanted, "--"+flag.Name) })
		for _, words := range wanted {
			if !strings.Contains(string(reference), words) {
				t.Errorf("docs/commands.md lacks %q of %s", words, cmd.CommandPath())
			}
		}
		if cmd.Name() == "completion" {
			return // cobra writes the help of its children
		}
		for _, child := range cmd.Commands() {
			if !child.Hidden {
				visit(child)
			}
		}
	}
	visit(new(app).rootCommand())
}
