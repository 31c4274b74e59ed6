package ownership

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/layout"
	"vhost-dedup/internal/store"
)

// dirName is a directory in the pool's, with a file SERIAL.STORE for each migratable
// volume. Its name alone keeps the pool's access to that store. STORE is empty for a
// volume that has left its store without telling it.
const dirName = "travel"

// Files are the local records of one pool.
type Files struct {
	// Mended, if set, is told of damage to a file that has lost nothing.
	Mended func(error)

	pool string
	home Home
}

// FilesOf requires that the pool's directory exists.
func FilesOf(pool string) Files { return Files{pool: pool, home: HomeOf(pool)} }

// Dir returns the directory of a pool's local records.
func Dir(pool string) string { return filepath.Join(pool, dirName) }

// savedRecord is a file's content.
type savedRecord struct {
	LocalRecord
	Home Home `json:"home,omitzero"` // an earlier release saved none
}

type file struct {
	path, serial, store string
	temp                bool
}

func list(pool string) (files []file, err error) {
	dir := Dir(pool)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		serial, id, _ := strings.Cut(entry.Name(), ".")
		files = append(files, file{filepath.Join(dir, entry.Name()), serial, id, strings.HasSuffix(id, layout.TempSuffix)})
	}
	return files, err
}

// StoresInUse returns a test of whether a volume of the pool may migrate through a
// store. After an error that is true of every store.
func StoresInUse(pool string) (inUse func(storeID string) bool, err error) {
	files, err := list(pool)
	return func(storeID string) bool {
		return err != nil || slices.ContainsFunc(files, func(f file) bool { return f.store == storeID })
	}, err
}

// Serials returns those of the volumes that have a file.
func (f Files) Serials() (serials []string, err error) {
	files, err := list(f.pool)
	for _, file := range files {
		serials = append(serials, file.serial)
	}
	return serials, err
}

// DropStrays removes temporary files, and the records of volumes that are not among these
// serials. Nothing may be saving a record: a receive does so before its volume appears.
func (f Files) DropStrays(serials map[string]bool) error {
	files, err := list(f.pool)
	for _, file := range files {
		if !serials[file.serial] || file.temp {
			err = errors.Join(err, os.Remove(file.path))
		}
	}
	return err
}

// Save is durable. It files LocalRecord.Former under no store, so that it keeps no
// secrets in the pool. The zero record has no file.
func (f Files) Save(serial, storeID string, p LocalRecord) (err error) {
	text := []byte(p.Former)
	if p.Name == "" {
		storeID = ""
	} else if text, err = json.Marshal(savedRecord{p, f.home}); err != nil {
		return err
	}
	files, err := list(f.pool)
	for _, file := range files {
		if file.serial == serial && !file.temp && (file.store != storeID || len(text) == 0) {
			err = errors.Join(err, os.Remove(file.path), layout.SyncDir(filepath.Dir(file.path)))
		}
	}
	if err != nil || len(text) == 0 {
		return err
	}
	return layout.ReplaceFile(filepath.Join(f.pool, dirName, serial+"."+storeID), text)
}

func (f Files) read(serial string) (storeID string, text []byte, err error) {
	files, err := list(f.pool)
	for _, file := range files {
		if file.serial == serial && !file.temp {
			text, err = layout.ReadFile(file.path, f.Mended)
			return file.store, text, err
		}
	}
	return "", nil, err
}

// Load returns a volume's record. It gives a pool that is not where that was saved an
// identity of its own.
func (f Files) Load(name, serial string, log *zap.Logger) (storeID string, p LocalRecord, err error) {
	storeID, text, err := f.read(serial)
	switch {
	case err != nil:
		return storeID, p, err
	case storeID == "":
		return "", LocalRecord{Former: store.ID(text)}, nil
	}
	var saved savedRecord
	if err := json.Unmarshal(text, &saved); err != nil {
		return storeID, p, err
	}
	if p = saved.LocalRecord; p.Name == "" {
		return storeID, p, errors.New("it is empty")
	}
	if saved.Home == f.home || !p.Migratable() {
		return storeID, p, nil
	}
	if saved.Home != (Home{}) && !saved.Home.matches(f.home) {
		if p.Here() {
			log.Error("this pool was moved, or is a copy or an old image of another, so writes to the volume fail; " + IfMoved(name))
		}
		p = p.Copied(f.NewHost())
	}
	// The next opening comes to the same conclusion without this.
	if err := f.Save(serial, storeID, p); err != nil {
		log.Warn("cannot note in the volume's local ownership record where the pool is", zap.Error(err))
	}
	return storeID, p, nil
}

// NewHost names this pool as a new holder of a migratable volume.
func (f Files) NewHost() store.Host { return store.Host{ID: store.NewID(), Name: HostName(f.pool)} }

// HostName tells operators which pool is meant, in what a store takes as text.
func HostName(pool string) string {
	host, _ := os.Hostname() // the pool's path alone still helps
	quoted := strconv.QuoteToASCII(host + ":" + pool)
	return quoted[1:min(len(quoted)-1, 200)]
}

// A Home tells a pool from its copies, on this host and on others, in two ways. One
// must hold: a path changes when the pool is renamed, and a device's number may at
// each boot.
type Home struct {
	Path   string `json:"path"`   // a digest of the machine, the path and the inode
	Device string `json:"device"` // the same, with the device in place of the path
}

// HomeOf returns where a pool is. What cannot be read is left out.
func HomeOf(pool string) Home {
	machine, _ := os.ReadFile("/etc/machine-id")
	path, _ := filepath.Abs(pool)
	path, _ = filepath.EvalSymlinks(path)
	var stat unix.Stat_t
	found := unix.Stat(pool, &stat) == nil
	home := Home{Path: fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %q %d", machine, path, stat.Ino)))}
	if found && len(machine) > 0 {
		home.Device = fmt.Sprintf("%x", sha256.Sum256(fmt.Appendf(nil, "%q %d %d", machine, stat.Dev, stat.Ino)))
	}
	return home
}

func (h Home) matches(other Home) bool {
	return h.Path == other.Path || h.Device != "" && h.Device == other.Device
}
