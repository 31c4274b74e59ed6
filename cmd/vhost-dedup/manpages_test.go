package main

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"vhost-dedup/internal/cli/manpage"
)

func TestManPagesSayWhatHelpDoes(t *testing.T) {
	root, dir := new(app).rootCommand(), t.TempDir()
	root.AddCommand(&cobra.Command{Use: "awkward", Long: ".so a request\n'br and \\fB a ~ ^ `word`", Run: func(*cobra.Command, []string) {}})
	check(t, manpage.WriteTree(root, dir))
	words := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	var visit func(cmd *cobra.Command)
	visit = func(cmd *cobra.Command) {
		page := filepath.Join(dir, strings.ReplaceAll(cmd.CommandPath(), " ", "-")+".1")
		o := finish(t, exec.Command("groff", "-man", "-Tutf8", "-ww", "-P-cbou", "-rLL=500n", page))
		if o.code != 0 || o.stderr != "" {
			t.Errorf("groff says of %s: %s", page, o.stderr)
		}
		wanted := []string{cmd.Short, words(cmd.Long), words(cmd.Example), "--pool DIR"}
		cmd.Flags().VisitAll(func(flag *pflag.Flag) { wanted = append(wanted, "--"+flag.Name) })
		for _, child := range cmd.Commands() {
			if !child.Hidden {
				wanted = append(wanted, child.Name()+"(1)")
				visit(child)
			}
		}
		expectText(t, words(o.stdout), wanted...)
	}
	visit(root)
}
