package store

import (
	"context"
	"slices"
)

// checkDeeds also finds a gap, which would hide all later deeds from a host that has read up to it.
func (c *check) checkDeeds(ctx context.Context) error {
	listed, err := c.objects.List(ctx, deedsPrefix, "")
	if err != nil {
		return err
	}
	var objects []string
	for _, object := range listed {
		if prefix, number, ok := parseNumbered(object.Name); ok {
			objects = append(objects, numbered(prefix, max(number-1, 1)), object.Name)
		}
	}
	return each(ctx, fanOut, slices.Compact(objects), func(ctx context.Context, _ int, object string) error {
		err := required(object, c.readRecord(ctx, object, &Deed{}))
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.note(err)
	})
}
