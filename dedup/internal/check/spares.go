package check

import (
	"errors"

	"vhost-dedup/dedup/internal/pager"
)

// auditSpares checks the tables from which pages of others are rebuilt.
func (c *checker) auditSpares() error {
	for _, t := range pager.VerifyOrder {
		for first := uint64(0); first < c.Pager.End(t); first += pager.VerifyPages {
			if err := errors.Join(c.auditSparesOf(t, first), c.advance(0)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *checker) auditSparesOf(t pager.Table, first uint64) (err error) {
	badPages := c.Pager.VerifyParity(t, first)
	if t == pager.DirectoryCopy || t == pager.Runs || t == pager.Parity {
		if badPages, err = c.Pager.Verify(t, first); err != nil {
			return err
		}
	}
	for _, bad := range badPages {
		if c.noteRebuilt(bad.Cause); c.options.Repair && err == nil {
			_, err = c.Pager.Repair(bad)
		}
	}
	return err
}
