// Package nbdexport offers volumes to NBD clients, under their names. The protocol is
// package nbd's, and who may use a volume is for package attach to say.
package nbdexport

import (
	"iter"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/nbd"
)

// maxListedBitmaps bounds a listing. Any snapshot can be selected.
const maxListedBitmaps = 256

// A Catalog is the volumes that have names.
type Catalog interface {
	All() iter.Seq2[string, *dedup.Volume]
	// Content leaves an idle volume so. It fails with fault.NotFound.
	Content(name string) (*dedup.Volume, error)
	// Endpoint is called for each client that opens a volume, and not before.
	Endpoint(name string) (*Endpoint, error)
}

// Exports are a catalog's volumes.
type Exports struct{ Catalog Catalog }

var _ nbd.Exports = Exports{}

// Names implements nbd.Exports.
func (x Exports) Names() iter.Seq[string] {
	return func(yield func(string) bool) {
		for name := range x.Catalog.All() {
			if !yield(name) {
				return
			}
		}
	}
}

// checkName keeps a client's words out of errors and logs.
func checkName(name string) error {
	if dedup.CheckName(name) != nil {
		return fault.NotFound.Errorf("the export's name must be a volume's, as in nbd+unix:///web1?socket=PATH")
	}
	return nil
}

// Describe implements nbd.Exports.
func (x Exports) Describe(c *nbd.Conn, name string) (nbd.Info, error) {
	if err := checkName(name); err != nil {
		return nbd.Info{}, err
	}
	content, err := x.Catalog.Content(name)
	if err != nil {
		return nbd.Info{}, err
	}
	return describe(c, content), nil
}

// describe offers a writer one connection only if a second could not be told from another VM's.
func describe(c *nbd.Conn, content *dedup.Volume) nbd.Info {
	info := content.Info()
	return nbd.Info{Size: info.Size, ReadOnly: info.ReadOnly, MultiConn: info.ReadOnly || c.PID() != 0}
}

// Bitmaps returns a volume's snapshots, or the others of a snapshot's volume.
func (x Exports) Bitmaps(name string) (snapshots []string) {
	content, err := x.Catalog.Content(name)
	if err != nil {
		return nil
	}
	info := content.Info()
	serial := info.Serial
	if info.ReadOnly {
		serial = content.Origin().SourceSerial
	}
	for otherName, other := range x.Catalog.All() {
		if len(snapshots) == maxListedBitmaps || serial == "" {
			break
		}
		if other != content && other.Origin().SourceSerial == serial && other.Info().ReadOnly {
			snapshots = append(snapshots, otherName)
		}
	}
	return snapshots
}

// HasBitmap implements nbd.Exports.
func (x Exports) HasBitmap(_, bitmap string) bool {
	_, err := x.snapshot(bitmap)
	return err == nil
}

func (x Exports) snapshot(name string) (*dedup.Volume, error) {
	content, err := x.Catalog.Content(name)
	if err == nil && !content.Info().ReadOnly {
		return nil, fault.Invalid.Errorf("volume %q is not a snapshot", name)
	}
	return content, err
}

// Open implements nbd.Exports.
func (x Exports) Open(c *nbd.Conn, name string, contexts []nbd.Context) (_ nbd.Backend, _ nbd.Info, err error) {
	if err := checkName(name); err != nil {
		return nil, nbd.Info{}, err
	}
	since := make([]*dedup.Volume, len(contexts))
	for i, context := range contexts {
		if bitmap, is := context.Bitmap(); is {
			if since[i], err = x.snapshot(bitmap); err != nil {
				return nil, nbd.Info{}, err
			}
		}
	}
	endpoint, err := x.Catalog.Endpoint(name)
	if err != nil {
		return nil, nbd.Info{}, err
	}
	s, err := endpoint.connect(c, since)
	if err != nil {
		return nil, nbd.Info{}, err
	}
	return s, describe(c, endpoint.content), nil
}
