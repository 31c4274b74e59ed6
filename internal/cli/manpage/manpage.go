// Package manpage turns the help of commands into man pages.
//
// Cobra's own generator reads help as Markdown, which ours is not: it would run
// tables together, and take a wildcard for emphasis.
package manpage

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// WriteTree writes into dir a page of section 1 for cmd, and for each command under it.
func WriteTree(cmd *cobra.Command, dir string) error {
	if err := os.WriteFile(filepath.Join(dir, pageName(cmd)+".1"), []byte(render(cmd)), 0o644); err != nil {
		return err
	}
	for _, child := range children(cmd) {
		if err := WriteTree(child, dir); err != nil {
			return err
		}
	}
	return nil
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func children(cmd *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), func(c *cobra.Command) bool { return !c.IsAvailableCommand() })
}

func render(cmd *cobra.Command) string {
	var p page
	root := cmd.Root()
	// The date stays empty, so that a commit always gives the same page.
	p.request(`.TH "%s" 1 "" "%s"`, escape(strings.ToUpper(pageName(cmd))), escape(root.Name()+" "+root.Version))
	p.request(".nh\n.ad l\n.SH NAME")
	p.line(pageName(cmd) + " - " + cmd.Short)
	p.request(".SH SYNOPSIS")
	if cmd.HasAvailableSubCommands() {
		p.line(cmd.CommandPath() + " COMMAND [flags]")
	} else {
		p.line(cmd.UseLine())
	}
	p.request(".SH DESCRIPTION")
	p.prose(cmp.Or(cmd.Long, cmd.Short+"."))
	if cmd.HasAvailableSubCommands() {
		p.request(".SH COMMANDS")
	}
	for _, child := range children(cmd) {
		p.request(".TP\n.BR %s (1)", escape(pageName(child)))
		p.line(child.Short)
	}
	p.request(".SH OPTIONS")
	cmd.LocalFlags().VisitAll(p.flag)
	cmd.InheritedFlags().VisitAll(p.flag)
	if cmd.Example != "" {
		p.request(".SH EXAMPLES")
		p.prose(cmd.Example)
	}
	if cmd.HasParent() {
		p.request(".SH SEE ALSO\n.BR %s (1)", escape(pageName(cmd.Parent())))
	}
	return p.String()
}

// A page is text in roff.
type page struct{ strings.Builder }

func (p *page) request(format string, args ...any) { fmt.Fprintf(p, format+"\n", args...) }

// line begins with a character of no width, so that no text is taken for a request.
func (p *page) line(text string) { p.request(`\&%s`, escape(text)) }

// escape keeps roff from typesetting what must survive being pasted into a shell.
var escape = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "~", `\(ti`, "^", `\(ha`).Replace

// prose fills paragraphs, but leaves indented lines as they are.
func (p *page) prose(text string) {
	for line := range strings.SplitSeq(strings.TrimRight(text, "\n"), "\n") {
		switch {
		case line == "":
			p.request(".sp")
		case line[0] == ' ' || line[0] == '\t':
			p.request(".nf")
			p.line(line)
			p.request(".fi")
		default:
			p.line(line)
		}
	}
}

func (p *page) flag(flag *pflag.Flag) {
	if flag.Hidden {
		return
	}
	value, usage := pflag.UnquoteUsage(flag)
	heading := `\fB` + escape("--"+flag.Name) + `\fR`
	if flag.NoOptDefVal == "" {
		heading += ` \fI` + escape(value) + `\fR`
	}
	if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, flag.DefValue) {
		usage += " (default " + flag.DefValue + ")"
	}
	p.request(".TP\n%s", heading)
	p.line(usage)
}
