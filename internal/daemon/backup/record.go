package backup

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.uber.org/zap"

	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
)

// A record is what the pool keeps of a store, in a file named after its ID.
type record struct {
	Access json.RawMessage     `json:"access"`
	Pins   map[string]store.ID `json:"pins,omitempty"`
	// Unpinned are those of Pins that the store has refused, and why.
	Unpinned map[string]string `json:"unpinned,omitempty"`
	// Home is where the pool was when it wrote this. Anywhere else it may be a copy.
	Home      string     `json:"home,omitempty"`
	Inherited []store.ID `json:"inherited,omitempty"`
}

func (l *Link) path() string { return filepath.Join(l.stores.Dir, recordsName, l.id) }

// load passes over a record that it cannot read, since only the volumes that need
// that store should suffer.
func (s *Stores) load() {
	dir := filepath.Join(s.Dir, recordsName)
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.Log.Error("cannot read which stores the pool uses", zap.Error(err))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, entry := range entries {
		l := s.newLink(entry.Name())
		if strings.HasSuffix(l.id, layout.TempSuffix) {
			_ = l.erase() // the next start tries again
		} else if err := l.read(); err != nil {
			s.Log.Error(`cannot read how to reach a store; run "vhost-dedup store refresh"`, zap.String("file", l.path()), zap.Error(err))
		} else {
			s.links[l.id] = l
		}
	}
}

func (l *Link) read() error {
	text, err := layout.ReadFile(l.path(), l.stores.pool.NoteMended)
	if err != nil {
		return err
	}
	var r record
	if json.Unmarshal(text, &r) != nil {
		return errors.New("it is malformed") // the cause might quote it
	}
	maps.Copy(l.pins, r.Pins)
	l.unpinned = r.Unpinned
	if l.inherited = r.Inherited; r.Home != l.stores.home && len(r.Pins) > 0 {
		l.inherited = slices.Collect(maps.Values(r.Pins))
		l.stores.Log.Warn("the pool was copied or moved, and needs the original's pins until it has taken its own")
	}
	l.access, err = store.ImportAccess(r.Access)
	return err
}

// saveLocked makes a change once it is durable.
func (l *Link) saveLocked(access store.Access, pins map[string]store.ID) error {
	text, err := json.Marshal(record{access.Export(), pins, l.unpinned, l.stores.home, l.inherited})
	if err == nil {
		err = layout.ReplaceFile(l.path(), text)
	}
	if err != nil {
		return fmt.Errorf("remember store %s: %w", access, err)
	}
	l.access, l.pins = access, pins
	return nil
}

// setPin records the ID of a version's pin, or with none that there is no pin.
func (l *Link) setPin(ref string, id store.ID) (err error) {
	l.stores.tell(func() {
		pins := maps.Clone(l.pins)
		if pins[ref] = id; id == "" {
			delete(pins, ref)
			delete(l.unpinned, ref)
			delete(l.stuck, ref)
		}
		err = l.saveLocked(l.access, pins)
	})
	return err
}

// setRefusal records why a version has no pin, or with no cause that it has one.
// It keeps an ID in either case, and with that the store's secrets.
func (l *Link) setRefusal(ref, cause string) (err error) {
	l.stores.tell(func() {
		if l.unpinned = with(l.unpinned, ref, cause); cause == "" {
			delete(l.unpinned, ref)
		}
		err = l.saveLocked(l.access, with(l.pins, ref, cmp.Or(l.pins[ref], store.NewID())))
	})
	return err
}

// with returns a copy of a map, which may be nil, with one entry set.
func with[V any](m map[string]V, ref string, value V) map[string]V {
	changed := make(map[string]V, len(m)+1)
	maps.Copy(changed, m)
	changed[ref] = value
	return changed
}

func (l *Link) pinOf(ref string) store.ID {
	l.stores.mu.Lock()
	defer l.stores.mu.Unlock()
	return l.pins[ref]
}

// inherits reports whether a pin is that of the pool which this one is a copy of.
func (l *Link) inherits(id store.ID) bool { return slices.Contains(l.inherited, id) }

func (l *Link) erase() error { return os.Remove(l.path()) }

// A ref names a version to the pool, as STORE/NAME@NUMBER/ID. It holds no address,
// which may change.
type ref struct {
	store   string
	version store.Ref
}

func (r ref) String() string { return fmt.Sprintf("%s/%s/%s", r.store, r.version, r.version.ID) }

// parseRef returns a ref of no store for text that is none.
func parseRef(text string) ref {
	parts := strings.Split(text, "/")
	if len(parts) != 3 {
		return ref{}
	}
	version, err := store.ParseRef(parts[1])
	if err != nil {
		return ref{}
	}
	version.ID = store.ID(parts[2])
	return ref{parts[0], version}
}
