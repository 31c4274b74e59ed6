package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"slices"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/vmdk"
)

// maxLayers ends a chain of backing files that loops through URLs.
const maxLayers = 1024

// A chain is an image and its backing files. It is followed here, a layer at a
// time, so that one rule finds every file that a layer names.
type chain struct {
	follow bool
	warnf  func(format string, args ...any)

	layers []*layer   // top first
	shared []*os.File // what QEMU's tools inherit
}

// inspect finds the layers of the image in file, and makes sure that they may be
// read and look whole. The files that it names lie beside home.
func (c *chain) inspect(ctx context.Context, file *imageFile, format Format, home string) error {
	if _, err := fileLength(file.path); errors.Is(err, fs.ErrPermission) {
		return fmt.Errorf("QEMU's tools must open a %s image themselves: %w", format.Name(), err)
	}
	l := &layer{Filename: file.path, Format: format, home: home}
	c.layers = []*layer{l}
	if err := c.describe(ctx, l, file); err != nil {
		return err
	}
	for ; l.below != nil; l = l.below {
		seen := func(above *layer) bool {
			return SameFile(above.Filename, l.below.Filename) && SameFile(beside(above.home, "."), beside(l.below.home, "."))
		}
		if len(c.layers) == maxLayers || slices.ContainsFunc(c.layers, seen) {
			return fault.Invalid.Errorf("its backing files form a loop at %q; correct that with \"qemu-img rebase -u\"", l.below.Filename)
		}
		c.layers = append(c.layers, l.below)
		if err := c.describeBacking(ctx, l.below); err != nil {
			return l.below.wrapError(err)
		}
	}
	for depth, l := range c.layers {
		if err := l.check(ctx); err != nil && depth > 0 {
			return l.wrapError(err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (l *layer) wrapError(err error) error { return fmt.Errorf("backing file %q: %w", l.Filename, err) }

func (c *chain) describeBacking(ctx context.Context, l *layer) error {
	if isURL(l.Filename) {
		return c.describe(ctx, l, nil)
	}
	file, err := openPart(l.Filename)
	if err != nil {
		return err
	}
	defer file.Close()
	// Old overlays do not record the format. QEMU probes for it, and never finds
	// a VHD that has only a footer.
	if format := file.format(); l.Format == "" && (format == VMDK || format == VHDX || format == VDI || file.has(signature{0, vhdCookie})) {
		l.Format = format
	}
	return c.describe(ctx, l, file)
}

// describe fills in the layer, and finds the files that it names. file is nil for a URL.
func (c *chain) describe(ctx context.Context, l *layer, file *imageFile) (err error) {
	var descriptor *vmdk.Descriptor
	if file != nil {
		if descriptor, err = file.checkHeader(l.Format); err != nil {
			return err
		}
	}
	if descriptor != nil {
		if file.temporary {
			return fault.Invalid.Errorf("it is a VMDK descriptor, whose data is in other files; unpack them all into one directory, and name the descriptor there")
		}
		if err := c.rewriteDescriptor(l, *descriptor); err != nil {
			return err
		}
	}
	info := l.query(ctx, "info")
	if info.Err != nil {
		return info.explain(exec.ErrNotFound)
	}
	if err := info.decodeOutput(l); err != nil {
		return cannotOpen(l.Format, err)
	}
	if l.Encrypted {
		return fault.Invalid.Errorf("it is encrypted; decrypt it with \"qemu-img convert\" first")
	}
	if name := l.Specific.Data.DataFile; name != "" {
		if l.dataFile, err = c.locate(l, roleData, name, name); err != nil {
			return err
		}
	}
	name, inUTF8 := l.Backing, l.Backing
	switch {
	case name == "":
		return nil
	case descriptor != nil:
		name, inUTF8 = descriptor.Parent, descriptor.InUTF8(descriptor.Parent)
	case file == nil:
		name, inUTF8 = l.BackingPath, l.BackingPath
	}
	path, err := c.locate(l, roleBacking, name, inUTF8)
	if l.below = (&layer{Filename: path, Format: l.BackingFormat, home: path}); isURL(path) {
		l.below.home = l.home
	}
	return err
}

// share takes over file, and returns the path by which QEMU's tools can open it.
func (c *chain) share(file *os.File) (string, error) {
	c.shared = append(c.shared, file)
	return shareWithTools(file)
}

func (c *chain) close() (err error) {
	for _, file := range c.shared {
		err = errors.Join(err, file.Close())
	}
	c.shared = nil
	return err
}
