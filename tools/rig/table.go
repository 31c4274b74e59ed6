package rig

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode/utf8"
)

// A Table is lines of cells with tabs between them. For Markdown the first line
// has the titles, and a colon after one aligns its column to the right.
type Table []string

// Addf adds a line.
func (t *Table) Addf(format string, args ...any) { *t = append(*t, fmt.Sprintf(format, args...)) }

// Text writes columns for a terminal.
func (t Table) Text(w io.Writer) error {
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, line := range t {
		fmt.Fprintln(columns, line)
	}
	return columns.Flush()
}

// Markdown writes the table after an empty line. padded lines up its source too.
func (t Table) Markdown(w io.Writer, padded bool) {
	titles := strings.Split(t[0], "\t")
	widths := make([]int, len(titles))
	for _, line := range t {
		for i, cell := range strings.Split(line, "\t") {
			if padded {
				widths[i] = max(widths[i], utf8.RuneCountInString(strings.TrimSuffix(cell, ":")))
			}
		}
	}
	head, rule := "|", "|"
	for i, title := range titles {
		title, right := strings.CutSuffix(title, ":")
		head += fmt.Sprintf(" %-*s |", widths[i], title)
		if right {
			rule += strings.Repeat("-", max(3, widths[i]+1)) + ":|"
		} else {
			rule += strings.Repeat("-", max(3, widths[i]+2)) + "|"
			widths[i] = -widths[i] // fmt then pads on the right
		}
	}
	fmt.Fprintf(w, "\n%s\n%s\n", head, rule)
	for _, line := range t[1:] {
		for i, cell := range strings.Split(line, "\t") {
			fmt.Fprintf(w, "| %*s ", widths[i], cell)
		}
		fmt.Fprintln(w, "|")
	}
}
