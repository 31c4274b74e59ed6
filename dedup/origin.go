package dedup

import (
	"strings"
	"time"

	"vhost-dedup/dedup/internal/catalog"
	"vhost-dedup/dedup/internal/journal"
)

// Origin says when and from what a volume was made. It is the zero value for
// one that an earlier release made.
type Origin struct {
	Created  time.Time
	Imported bool
	// Source is the name of the image, or the one that the copied volume had then.
	Source       string
	SourceSerial string // of that volume
}

// Origin returns the volume's.
func (v *Volume) Origin() Origin {
	v.pool.meta.Mu.Lock()
	defer v.pool.meta.Mu.Unlock()
	s := v.state
	o := Origin{Imported: s.Flags&catalog.Imported != 0, Source: s.Source}
	if s.Created != 0 {
		o.Created = time.Unix(s.Created, 0).UTC()
	}
	if s.SourceSerial != 0 {
		o.SourceSerial = serialText(s.SourceSerial)
	}
	return o
}

// SetImported durably notes that the content comes from an image. Its name may
// be empty, and is cut to 64 bytes.
func (v *Volume) SetImported(image string) error {
	image = strings.ToValidUTF8(image[:min(len(image), catalog.MaxNameLength)], "")
	return v.amend(journal.Record{Kind: journal.Import, Name: image}, always)
}

// Sequence is higher for each volume that the pool makes, and so orders those of one second.
func (v *Volume) Sequence() uint64 { return uint64(v.id) }
