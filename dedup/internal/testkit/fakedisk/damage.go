package fakedisk

import (
	"maps"
	"slices"
	"syscall"
)

// Harm is what can become of a page.
type Harm string

// The harms. An unreadable page fails reads, and writes of part of it, until all of it is written.
const (
	Zeroed     Harm = "zeroed"
	Flipped    Harm = "flipped"
	Unreadable Harm = "unreadable"
)

// Harms lists them.
var Harms = []Harm{Zeroed, Flipped, Unreadable}

// Damage harms, durably, the page that holds a byte. Flipped changes that byte.
func (d *Disk) Damage(name string, off int64, harm Harm) {
	d.with(func() {
		c, n := d.files[name], off/pageSize
		switch harm {
		case Flipped:
			c.rot(off)
		case Zeroed:
			c.pages[n] = new(page)
		case Unreadable:
			c.pages[n] = unreadable
		}
		delete(c.unsynced, n)
	})
}

// unreadable stands for the content of such a page.
var unreadable = &page{1}

// readable fails if a range touches an unreadable page.
func (c *content) readable(off, n int64) error {
	for number := off / pageSize; number*pageSize < off+n; number++ {
		if c.pages[number] == unreadable {
			return syscall.EIO
		}
	}
	return nil
}

// writable fails if a range begins or ends within an unreadable page.
func (c *content) writable(off, n int64) error {
	for _, edge := range [...]int64{off, off + n} {
		if edge%pageSize != 0 && c.pages[edge/pageSize] == unreadable {
			return syscall.EIO
		}
	}
	return nil
}

// A Place is a page of a file.
type Place struct {
	Name   string
	Offset int64
}

// Places returns, in order, the pages of all files that hold more than zeros.
func (d *Disk) Places() (places []Place) {
	d.with(func() {
		for _, name := range slices.Sorted(maps.Keys(d.files)) {
			for _, n := range slices.Sorted(maps.Keys(d.files[name].pages)) {
				if p := d.files[name].pages[n]; p != zeros && *p != *zeros {
					places = append(places, Place{name, n * pageSize})
				}
			}
		}
	})
	return places
}

// Clone returns a disk on which all that this one shows is durable.
func (d *Disk) Clone() *Disk {
	clone := New(1)
	d.with(func() {
		for name, c := range d.files {
			clone.files[name] = &content{pages: maps.Clone(c.pages), size: c.size, syncedSize: c.size, unsynced: map[int64][]*page{}}
		}
	})
	return clone
}
