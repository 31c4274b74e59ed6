package report

import (
	"fmt"
	"io"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/size"
)

// Check is the outcome of checking a pool.
type Check struct {
	Clean    bool     `json:"clean"`
	Blocks   int64    `json:"blocks"`
	Problems []string `json:"problems"`
	Damaged  []Damage `json:"damaged"`
	Repaired []string `json:"repaired"`
}

// Damage is a range of a volume, in bytes, that cannot be read.
type Damage struct {
	Volume string `json:"volume"`
	Offset int64  `json:"offset"`
	Length int64  `json:"length"`
}

// NewCheck converts the pool's own report.
func NewCheck(r dedup.CheckReport) Check {
	c := Check{r.Clean(), r.Blocks, append([]string{}, r.Problems...), []Damage{}, append([]string{}, r.Repaired...)}
	for _, d := range r.Damaged {
		c.Damaged = append(c.Damaged, Damage{d.Volume, d.Offset, d.Length})
	}
	return c
}

// Write prints one line for each finding.
func (c Check) Write(w io.Writer) error {
	var t table
	for _, problem := range c.Problems {
		t.add("problem:", problem)
	}
	for _, repair := range c.Repaired {
		t.add("repaired:", repair)
	}
	for _, d := range c.Damaged {
		t.add("damaged:", fmt.Sprintf("volume %s, %s at offset %d", d.Volume, size.Format(d.Length), d.Offset))
	}
	if c.Clean {
		t.add(fmt.Sprintf("The pool is clean: %d blocks (%s) checked.", c.Blocks, blocks(c.Blocks)))
	}
	return t.write(w)
}
