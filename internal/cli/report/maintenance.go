package report

import (
	"fmt"
	"io"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// Findings prints one line for each that a check or a scrub has made.
func Findings(w io.Writer, c control.Findings) error {
	var t table
	for _, problem := range c.Problems {
		t.add("problem:", problem)
	}
	for _, repair := range c.Repaired {
		t.add("repaired:", repair)
	}
	for _, loss := range c.Lost {
		t.add("lost:", loss)
	}
	for _, d := range c.Damaged {
		t.add("damaged:", fmt.Sprintf("volume %s, %s at offset %d", d.Volume, size.Format(d.Length), d.Offset))
	}
	if c.Clean {
		t.add(fmt.Sprintf("The pool is clean: %d blocks (%s) checked.", c.Blocks, blocks(c.Blocks)))
	}
	return t.write(w)
}

// Compaction prints what "compact" did.
func Compaction(w io.Writer, c control.Compaction) error {
	text := fmt.Sprintf("Compacted %s, writing %s. The pool stored %s, and now stores %s.",
		blocks(c.BlocksCompacted), size.Format(c.BytesCompacted), size.Format(c.StoredBytesBefore), size.Format(c.StoredBytes))
	if c.BlocksCompacted == 0 {
		text = fmt.Sprintf("Nothing was moved. The pool stores %s.", size.Format(c.StoredBytes))
	}
	_, err := fmt.Fprintln(w, text)
	return err
}

// Moved prints what "move-data" did.
func Moved(w io.Writer, m control.Moved) error {
	text := fmt.Sprintf("Moved %s to %s. ", size.Format(m.BytesCopied), m.To)
	switch {
	case m.From == m.To:
		text = fmt.Sprintf("The data is at %s already.", m.To)
	case m.Removed:
		text += fmt.Sprintf("%s is deleted.", m.From)
	case m.Damaged:
		text += fmt.Sprintf("%s is left as it was, since blocks are damaged; \"vhost-dedup scrub\" names them.", m.From)
	default:
		text += fmt.Sprintf("%s is free for other use, but not erased.", m.From)
	}
	_, err := fmt.Fprintln(w, text)
	return err
}
