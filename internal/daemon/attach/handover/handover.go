// Package handover remembers where VMs have stopped using a volume, from one daemon
// and one boot to the next. That tells the continuation of a VM, after a
// migration or a restore, from any other VM, and a stale one from a current one.
//
// A handover state is one small file that is overwritten in one call, so the daemon's
// death never tears it. It is not synced: losing it costs at most a warning that
// is wrong or missing, since no VM outlives the host.
package handover

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/descriptors"
	"vhost-dedup/internal/layout"
)

const dirName = "trails" // in the pool's

// maxStops bounds the stops that are remembered between two changes of the volume.
const maxStops = 16

// A Point is a moment in a VM's use of a volume. The zero value is none.
type Point struct {
	// Digest is the transport's. A VM that was saved or moved starts with the one at which it stopped.
	Digest [16]byte
	// Used says that a request has been answered. Without that, any two VMs may have the same digest.
	Used bool
}

// A Stop is a point at which a VM may have been saved.
type Stop struct {
	At           Point
	WriteThrough bool // the cache mode that its guest counts on
}

// record is the file's content.
type record struct {
	Open  bool           // rings have started, and were not seen to drain
	Last  Point          // from which another process may take over
	Stops [maxStops]Stop // since the volume last changed, newest first
	Left  bool           // the VM stopped at Last in a migration or a save
}

// State is one volume's. It is not safe for concurrent use. An error of a
// method that changes it only means that the change will not outlast it.
type State struct {
	file   string
	loaded bool
	record
}

// Of returns the handover state of the volume with this serial. It knows no stop before Load.
func Of(pool, serial string) *State {
	return &State{file: filepath.Join(pool, dirName, serial), record: record{Open: true}}
}

// Load reads the state, unless it has. It fails only for a shortage, after which the file is
// as good as ever, and must be loaded before any change but Erase. A fault is damage that
// has lost nothing, and that the next change mends.
func (t *State) Load() (fault, err error) {
	if t.loaded {
		return nil, nil
	}
	content, fault, err := layout.ReadOverwritten(t.file)
	if err = descriptors.Explain(err); errors.Is(err, descriptors.ErrShort) || errors.Is(err, unix.ENOMEM) {
		return nil, fmt.Errorf("cannot read where the volume's last VM stopped: %w", err)
	}
	if t.loaded = true; err == nil {
		_, err = binary.Decode(append(content, 0), binary.LittleEndian, &t.record) // an older file lacks Left
	}
	if err != nil || t.Open { // anything may have been written
		t.record = record{Open: true}
	}
	return fault, nil
}

// DropStrays removes the handover states of volumes that are not among these serials.
func DropStrays(pool string, serials map[string]bool) error {
	entries, err := os.ReadDir(filepath.Join(pool, dirName))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if !serials[entry.Name()] {
			err = errors.Join(err, os.Remove(filepath.Join(pool, dirName, entry.Name())))
		}
	}
	return err
}

func (t *State) save() error {
	if err := os.MkdirAll(filepath.Dir(t.file), 0o700); err != nil {
		return err
	}
	content, _ := binary.Append(nil, binary.LittleEndian, &t.record) // its size is fixed
	return layout.Overwrite(t.file, content)
}

// Start notes that rings are about to run.
func (t *State) Start() error {
	t.Open, t.Last, t.Left = true, Point{}, false
	err := t.save()
	if err != nil {
		// The next daemon must not believe the old stops. No file says as much, and takes no descriptor.
		_ = os.Remove(t.file)
	}
	return err
}

// Leave precedes the Stop of rings that drain in a migration or a save.
func (t *State) Leave() { t.Left = true }

// Stop notes that they have drained, and whether they changed the volume. With
// handOver, a VM that starts at the same point may take the volume.
func (t *State) Stop(s Stop, changed, handOver bool) error {
	if changed {
		clear(t.Stops[:])
	}
	if t.Open = s.At == (Point{}); !t.Open {
		if _, known := t.Find(s.At); !known && s.At.Used {
			copy(t.Stops[1:], t.Stops[:])
			t.Stops[0] = s
		}
		if handOver {
			t.Last = s.At
		}
	}
	return t.save()
}

// Restore undoes a Start, given a copy from before it.
func (t *State) Restore(before State) error {
	t.record = before.record
	return t.save()
}

// EndsAt reports whether a VM that starts at p may take the volume over.
func (t *State) EndsAt(p Point) bool { return !t.Open && t.Last == p }

// End returns that point, or none.
func (t *State) End() Point {
	if t.Open {
		return Point{}
	}
	return t.Last
}

// String gives a point to another host. The text of none is empty.
func (p Point) String() string {
	if p == (Point{}) {
		return ""
	}
	raw, _ := binary.Append(nil, binary.LittleEndian, p) // its size is fixed
	return hex.EncodeToString(raw)
}

// ParsePoint undoes String.
func ParsePoint(text string) (p Point, ok bool) {
	raw, err := hex.DecodeString(text)
	if err == nil {
		_, err = binary.Decode(raw, binary.LittleEndian, &p)
	}
	return p, err == nil
}

// Find returns the stop at p, unless the volume has changed since.
func (t *State) Find(p Point) (s Stop, found bool) {
	if i := slices.IndexFunc(t.Stops[:], func(s Stop) bool { return s.At == p }); i >= 0 {
		return t.Stops[i], true
	}
	return Stop{}, false
}

// Erase forgets everything, for a volume that a command changes or deletes.
func (t *State) Erase() error {
	t.record, t.loaded = record{Open: true}, true
	if err := os.Remove(t.file); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}
