package backup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/store"
)

// localRecordsName is a directory with a file SERIAL.STORE for each volume that travels.
// Its name alone keeps the pool's access to that store. STORE is empty for a volume
// that has left its store without telling it.
const localRecordsName = "travel"

type localRecordFile struct{ path, serial, store string }

func (s *Stores) localRecordFiles() (files []localRecordFile, err error) {
	dir := filepath.Join(s.Dir, localRecordsName)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if serial, id, _ := strings.Cut(entry.Name(), "."); !strings.HasSuffix(id, draftSuffix) {
			files = append(files, localRecordFile{filepath.Join(dir, entry.Name()), serial, id})
		}
	}
	return files, err
}

// carried returns a test of whether a volume may travel through a store. While the
// papers cannot be listed, that is true of every store.
func (s *Stores) carried() func(storeID string) bool {
	files, err := s.localRecordFiles()
	return func(storeID string) bool {
		return err != nil || slices.ContainsFunc(files, func(f localRecordFile) bool { return f.store == storeID })
	}
}

func (l *Link) carries() bool { return l.stores.carried()(l.id) }

// addCarriedLocked adds the stores that volumes may travel through.
func (s *Stores) addCarriedLocked(ids map[string]bool) {
	carried := s.carried()
	for id := range s.links {
		ids[id] = ids[id] || carried(id)
	}
}

// errCarriesLocked refuses another address for a store that carries. Nothing tells a store
// that has moved from a replica that is up to date, and hosts that used one each could both write.
func (l *Link) errCarriesLocked() error {
	if _, err := l.stores.localRecordFiles(); err != nil {
		return fmt.Errorf("cannot tell whether volumes travel through this store, so its address must stay %s: %w", l.access, err)
	}
	return fault.Conflict.Errorf(`volumes travel through this store, or a copy of it, at another address or endpoint (%s); `+
		`if it has moved, first end their travels with "vhost-dedup volume stay --force", and delete stale copies`, l.access)
}

// DropStrayLocalRecords removes drafts, and the papers of volumes that are not among these
// serials. Nothing may be saving papers: a receive does so before its volume appears.
func (s *Stores) DropStrayLocalRecords(serials map[string]bool) error {
	dir := filepath.Join(s.Dir, localRecordsName)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		if serial, _, _ := strings.Cut(entry.Name(), "."); !serials[serial] || strings.HasSuffix(entry.Name(), draftSuffix) {
			err = errors.Join(err, os.Remove(filepath.Join(dir, entry.Name())))
		}
	}
	s.Sweep()
	return err
}

// LoadLocalRecord returns what SaveLocalRecord was given for a volume, or no store's ID.
func (s *Stores) LoadLocalRecord(serial string) (storeID string, local []byte, err error) {
	files, err := s.localRecordFiles()
	for _, f := range files {
		if f.serial == serial {
			local, err = os.ReadFile(f.path)
			return f.store, local, err
		}
	}
	return "", nil, err
}

// SaveLocalRecord durably notes that a volume travels through a store or, with no papers, that it does not.
func (s *Stores) SaveLocalRecord(serial, storeID string, local []byte) error {
	files, err := s.localRecordFiles()
	for _, f := range files {
		if f.serial == serial && (f.store != storeID || len(local) == 0) {
			err = errors.Join(err, os.Remove(f.path), syncDir(filepath.Dir(f.path)))
		}
	}
	if err != nil || len(local) == 0 {
		return err
	}
	return replaceFile(filepath.Join(s.Dir, localRecordsName, serial+"."+storeID), local)
}

// Link returns the way to a store that papers name.
func (s *Stores) Link(storeID string) (*Link, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.links[storeID]; l != nil {
		return l, nil
	}
	return nil, errNoAccess
}

// ID is the store's.
func (l *Link) ID() string { return l.id }

// Call is Use for a few requests, which wait for no long job.
func (l *Link) Call(ctx context.Context, work func(*store.Store) error) error {
	return l.call(ctx, work)
}

// HasBase reports whether a push of the volume would read only its changes.
func (l *Link) HasBase(v *dedup.Volume) bool { return parseRef(v.Info().Base).store == l.id }

// IsBase reports whether a version of this store is the volume's base.
func (l *Link) IsBase(v *dedup.Volume, version store.Ref) bool {
	return parseRef(v.Info().Base) == ref{l.id, version}
}

// OtherHolder returns who, other than this pool, has a pin on a version of a name, if anyone has.
func (l *Link) OtherHolder(ctx context.Context, name string) (holder string, err error) {
	err = l.call(ctx, func(open *store.Store) error {
		pins, err := open.Pins(ctx)
		for _, pin := range pins {
			if version := pin.Version.Ref; version.Name == name && pin.ID != l.pinOf(ref{l.id, version}.String()) {
				holder = pin.Holder
			}
		}
		return err
	})
	return holder, err
}

// A Home tells a pool from its copies in two ways, of which one must hold: a path
// changes when the pool is renamed, and a device's number may at each boot.
type Home struct {
	Path   string `json:"path"`   // as in a record
	Device string `json:"device"` // the same, with the device in place of the path
}

// Matches reports whether both are of one directory.
func (h Home) Matches(other Home) bool {
	return h.Path == other.Path || h.Device != "" && h.Device == other.Device
}

// Home returns where the pool is.
func (s *Stores) Home() Home {
	home := Home{Path: s.home}
	var stat unix.Stat_t
	if machine, _ := os.ReadFile("/etc/machine-id"); len(machine) > 0 && unix.Stat(s.Dir, &stat) == nil {
		home.Device = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %d %d", machine, stat.Dev, stat.Ino)))
	}
	return home
}

// NewHost names this pool as a new holder of a volume that travels.
func (s *Stores) NewHost() store.Host { return store.Host{ID: store.NewID(), Name: s.holder()} }
