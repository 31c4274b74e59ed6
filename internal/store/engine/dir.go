package engine

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"vhost-dedup/internal/base/fileuser"
)

// TempPrefix begins the names of the temporary files in which a Dir writes objects
// before they get their names. What a killed writer leaves there is listed and
// deleted like any object. Deleting a live writer's file only makes it try again.
const TempPrefix = tempDir + "draft-"

const tempDir = "tmp/"

// Dir keeps each object in a file. It publishes by link and rename, which are
// atomic on NFS too.
type Dir struct {
	root    string
	markers []string
	sync    func(dir string) error
	readAt  func(f *os.File, p []byte, offset int64) (int, error)
}

// NewDir returns the engine of the directory root. While all the objects markers
// are absent, the directory counts as not mounted rather than as empty.
func NewDir(root string, markers ...string) *Dir {
	return &Dir{root, markers, syncDir, (*os.File).ReadAt}
}

// Make creates the directory for a new store.
func (d *Dir) Make() error {
	return d.asOwner(func() error {
		if err := d.makeDirs(d.path(tempDir), ""); err != nil {
			return explain(err)
		}
		return explain(d.sync(d.root)) // a filesystem that cannot is refused before it has a config
	})
}

func (d *Dir) path(name string) string { return filepath.Join(d.root, name) }

func (d *Dir) mounted() error {
	for _, marker := range d.markers {
		if _, err := os.Stat(d.path(marker)); !errors.Is(err, fs.ErrNotExist) {
			return explain(err)
		}
	}
	return ErrNoStore
}

// asOwner keeps root from leaving anything that the store's owner cannot use. In
// a directory of root's, the owner is whoever made the store.
func (d *Dir) asOwner(do func() error) error {
	places := []string{d.root}
	for _, marker := range d.markers {
		places = append(places, d.path(marker))
	}
	var failure error
	if err := fileuser.AsOwner(places, func() { failure = do() }); err != nil {
		return fmt.Errorf("%w: %w", ErrDenied, err)
	}
	return failure
}

// mountedFor lets the objects at the top pass, since they make the store.
func (d *Dir) mountedFor(name string) error {
	if !strings.Contains(name, "/") {
		return nil
	}
	return d.mounted()
}

// Get implements Engine.
func (d *Dir) Get(_ context.Context, name string, offset int64, buf []byte) (int, error) {
	f, err := os.Open(d.path(name))
	if errors.Is(err, fs.ErrNotExist) {
		// This comes between the attempts, so that a mount that returns is not taken for a loss.
		if err := d.mountedFor(name); err != nil {
			return 0, err
		}
		// An NFS client forgets that a name was absent when its directory is opened.
		if dir, err := os.Open(filepath.Dir(d.path(name))); err == nil {
			dir.Close()
		}
		f, err = os.Open(d.path(name))
	}
	if errors.Is(err, fs.ErrNotExist) {
		return 0, ErrNotFound
	}
	if err != nil {
		return 0, explain(err)
	}
	defer f.Close()
	if other, err := d.caseClash(name); other != "" || err != nil {
		return 0, cmp.Or(err, ErrNotFound)
	}
	n, err := d.readAt(f, buf, offset)
	if mediaError(err) {
		n, err = d.readAroundBadSectors(f, buf, offset)
	}
	if errors.Is(err, io.EOF) {
		return n, nil
	}
	return n, explain(err)
}

// Create implements Engine.
func (d *Dir) Create(_ context.Context, name string, parts [][]byte) error {
	return d.asOwner(func() error { return d.write(name, parts, os.Link) })
}

// Put implements Engine.
func (d *Dir) Put(_ context.Context, name string, parts [][]byte) error {
	return d.asOwner(func() error { return d.write(name, parts, os.Rename) })
}

func (d *Dir) write(name string, parts [][]byte, publish func(from, to string) error) error {
	temporary, final := d.path(TempPrefix+rand.Text()), d.path(name)
	if err := d.mountedFor(name); err != nil {
		return err
	}
	for _, file := range []string{temporary, final} {
		if err := d.makeDirs(filepath.Dir(file), d.path(".")); err != nil {
			return explain(err)
		}
	}
	// This follows mkdir, which decides between two spellings that come at once.
	if other, err := d.caseClash(name); other != "" || err != nil {
		return cmp.Or(err, nameClash(name, other))
	}
	defer os.Remove(temporary)
	if err := writeFile(temporary, parts); err != nil {
		return explain(err)
	}
	// The temporary file may lie in a bare mount point. If the mount goes after this, the file goes with it.
	if err := d.mountedFor(name); err != nil {
		return err
	}
	err := publish(temporary, final)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return explain(err)
	}
	// Whoever finds the name taken goes on to rely on it, so it syncs too. So with
	// the directories above: their maker may have been killed before it synced them.
	for dir := name; dir != "."; {
		dir = path.Dir(dir)
		if err := d.sync(d.path(dir)); err != nil {
			return explain(err)
		}
	}
	if err != nil {
		return ErrExists
	}
	return nil
}

// writeFile leaves access to the umask and the directory: all content is encrypted.
func writeFile(name string, parts [][]byte) error {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(f, int(min(length(parts), 256<<10)))
	for _, part := range parts {
		_, _ = w.Write(part) // Flush reports it
	}
	if err = w.Flush(); err == nil {
		err = f.Sync()
	}
	return cmp.Or(err, f.Close())
}

// makeDirs makes dir and those above it, but never the directory top.
func (d *Dir) makeDirs(dir, top string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if dir == top {
		return ErrNoStore
	}
	if err := d.makeDirs(filepath.Dir(dir), top); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return d.sync(filepath.Dir(dir))
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Sync()
}

// Delete implements Engine.
func (d *Dir) Delete(_ context.Context, name string) error {
	return d.asOwner(func() error { return d.remove(name) })
}

func (d *Dir) remove(name string) error {
	_, err := os.Lstat(d.path(name))
	if err == nil {
		if other, err := d.caseClash(name); other != "" || err != nil {
			return err
		}
		err = os.Remove(d.path(name))
	}
	switch {
	case err == nil:
		return explain(d.sync(filepath.Dir(d.path(name))))
	case errors.Is(err, fs.ErrNotExist):
		return d.mounted()
	}
	return explain(err)
}

// List implements Engine.
func (d *Dir) List(ctx context.Context, prefix, after string) ([]Object, error) {
	var found []Object
	if err := d.walk(ctx, prefix, after, &found); err != nil {
		return nil, explain(err)
	}
	if len(found) == 0 && prefix != "" {
		return nil, d.mounted()
	}
	if other, err := d.caseClash(prefix); other != "" || err != nil {
		return nil, err
	}
	return inOrder(found), nil
}

func (d *Dir) walk(ctx context.Context, prefix, after string, found *[]Object) error {
	dir, start := path.Split(prefix)
	// Some filesystems hide a name from the reading during which it is replaced.
	var entries []fs.DirEntry
	for range 2 {
		reading, err := os.ReadDir(d.path(dir))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		entries = append(entries, reading...)
	}
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	for _, entry := range slices.CompactFunc(entries, func(a, b fs.DirEntry) bool { return a.Name() == b.Name() }) {
		name := dir + entry.Name()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case len(*found) == MaxListing:
			return errLongListing
		case !strings.HasPrefix(entry.Name(), start) || name == "lost+found":
		case entry.IsDir():
			if err := d.walk(ctx, name+"/", after, found); err != nil {
				return err
			}
		case name > after:
			if info, err := entry.Info(); err == nil {
				*found = append(*found, Object{name, info.Size()})
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return nil
}

// Folders implements Engine.
func (d *Dir) Folders(_ context.Context, prefix string) ([]string, error) {
	entries, err := os.ReadDir(d.path(prefix))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, explain(err)
	}
	var found []string
	for _, entry := range entries {
		if entry.IsDir() {
			found = append(found, entry.Name())
		}
	}
	if len(found) == 0 {
		return nil, d.mounted()
	}
	if other, err := d.caseClash(prefix); other != "" || err != nil {
		return nil, err
	}
	return found, nil
}

var errLongListing = fmt.Errorf("%w: a listing has more than %d objects", ErrRefused, MaxListing)

// Close implements Engine.
func (d *Dir) Close() {}
