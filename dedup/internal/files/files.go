// Package files opens a pool's files, or makes them, and makes sure that they
// belong together.
package files

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"vhost-dedup/dedup/internal/blocks"
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/journal"
	"vhost-dedup/dedup/internal/pager"
	"vhost-dedup/dedup/internal/space"
	"vhost-dedup/dedup/internal/superblock"
)

// Names in a pool's directory.
const (
	JournalName = "journal"
	SpareName   = "journal.spare"
	IntentName  = "journal.intent"
	DataName    = "data"
	// HintPrefix begins the name of each file that the pool can do without.
	HintPrefix = "hints."
)

// MinCapacity is the label's extent and a few more.
const MinCapacity = 4 * space.ExtentBytes

// Why a pool is refused. Package dedup exports and explains them.
var (
	ErrNoPool       = errors.New("no pool here")
	ErrDataMissing  = errors.New("cannot open its data")
	ErrWrongData    = errors.New("it is not this pool's data")
	ErrDataNotBlank = errors.New("it already holds data")
	ErrDataTaken    = errors.New("it belongs to a pool in another directory")
	ErrDataInDoubt  = errors.New("it may belong to a pool in another directory")
	ErrDataMismatch = errors.New("it does not match the pool's directory")
)

// Options are those of dedup.Options with the same names, and a new pool's journal.
type Options struct {
	Create, Force, Adopt bool
	Repair               bool // makes the tables that are missing and can be derived, and admits a catalog that has lost pages
	Data                 string
	JournalSize          int64
}

// Files is everything that a pool has open.
type Files struct {
	Journal diskio.File
	// These are nil if there was no room for them.
	Spare, Intents diskio.File
	Tables         [pager.Tables]diskio.File
	Copies         diskio.File // of pages, for replay
	Device         diskio.Device
	Ballast        Ballast
	// Super is the last superblock stored. Only its Identity may be read while a
	// checkpoint runs.
	Super *superblock.Superblock

	Faults   []error // of copies of the superblock and the label, which have been restored
	Upgraded bool    // from an earlier format
	Repair   bool    // as in Options
	Stopped  bool    // cleanly, by the last run
	Misnamed bool    // Options.Data is where the data was before a move, and was passed over
	// Unclaimed is set if the data has lost both labels, and may be another's. Nothing is written to it before Claim.
	Unclaimed bool

	dir      diskio.FS
	supers   superblock.Pair
	label    label
	uncopied bool        // the last label had no room for its copy
	scrap    bool        // these are the files of a Destination
	cached   atomic.Bool // see useCache
	extendTo int64       // bytes, if the data was adopted although it is cut short
}

// IsMetadata reports whether a pool keeps metadata under this name.
func IsMetadata(name string) bool {
	return slices.Contains(journalNames, name) || strings.HasPrefix(name, HintPrefix) ||
		slices.Contains(pager.Names[:], name) || slices.Contains(superblock.Names[:], name)
}

// leadsToMetadata sees through links, and through other paths to the directory.
func (f *Files) leadsToMetadata(path string) bool {
	resolved, _ := f.realData(path)
	return slices.ContainsFunc([]string{filepath.Base(path), filepath.Base(resolved)}, func(name string) bool {
		return IsMetadata(name) && f.sameFile(path, name)
	})
}

// Open takes over dir. A pool that it refuses is left untouched.
func Open(dir diskio.FS, o Options) (*Files, error) {
	f := &Files{dir: dir, Repair: o.Repair}
	if err := f.open(o); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Close writes nothing.
func (f *Files) Close() error {
	var errs []error
	for _, file := range slices.Concat(f.Tables[:], f.supers.Files[:], []diskio.File{f.Journal, f.Spare, f.Intents, f.Copies, f.Device}) {
		if file != nil {
			errs = append(errs, file.Close())
		}
	}
	return errors.Join(append(errs, f.dir.Close())...)
}

func (f *Files) open(o Options) (err error) {
	if err := f.openSupers(false); err != nil {
		return err
	}
	if f.Super, f.Faults, err = f.supers.Load(); err != nil {
		if errors.Is(err, superblock.ErrUnknownFormat) {
			return err
		}
		if uninitialized, errRead := f.uninitialized(); !uninitialized {
			return cmp.Or(errRead, err)
		}
		if f.Faults = nil; !o.Create {
			return ErrNoPool
		}
		return f.create(o)
	}

	path, err := f.findData(o)
	if err != nil {
		return err
	}
	// The superblock of an adoption may be older than the journal.
	f.Stopped, f.Super.Stopped = f.Super.Stopped && !f.Super.Unverified, false
	if f.Journal, err = f.openNeeded(JournalName, false); err != nil {
		return err
	}
	f.Journal.Forget() // the kernel's copy would hide damage
	reach, err := f.syncedReach()
	if err != nil {
		return err
	}
	if err := f.checkReach(reach, o.Adopt); err != nil {
		return fmt.Errorf("cannot use %s: %w", path, err)
	}
	// A repair refuses data that is not yet adopted, so an adoption cannot wait for one.
	if err := errors.Join(f.openTables(false, o.Repair || o.Adopt && f.Super.Unverified), f.openSupers(true)); err != nil {
		return err
	}
	// The upgrade is the next superblock. All other files stay as they are.
	if f.Upgraded = f.Super.Version < superblock.Version; f.Upgraded {
		if err := errors.Join(f.widenFormer(), pager.MarkUnprotected(f.Tables, &f.Super.Tables)); err != nil {
			return err
		}
		f.useCache()
	}
	if f.Super.Version == 1 {
		if err := pager.ReserveDirectory(f.Tables, f.Super.Tables); err != nil {
			return fmt.Errorf("its format cannot be upgraded, and is unchanged: %w", err)
		}
	}
	f.Ballast.open(f.Journal, f.Super.JournalSize)
	// A sparse copy has holes where the journal had zeros, and a reflink shares it. If
	// there is no room to mend that, the pool can still be read.
	if size, err := f.Journal.Size(); err == nil && size > 0 {
		_ = f.Journal.Allocate(0, min(size, f.Super.JournalSize))
	}
	if err := f.openJournalCopies(); err != nil {
		return err
	}
	if f.Super.DataPath = path; f.Unclaimed {
		return nil
	}
	return f.Claim()
}

// Claim ends Open, which leaves that to its caller for data that is Unclaimed.
func (f *Files) Claim() error {
	f.Unclaimed = false
	if err := f.restamp(); err != nil {
		return err
	}
	if f.removeFormerTables(); f.extendTo == 0 {
		return nil
	}
	return core.AsNoSpace(f.Device.Allocate(f.extendTo-core.BlockSize, core.BlockSize))
}

// findData opens the data, and returns its path. It may have moved; its label
// decides whether it is the right one.
func (f *Files) findData(o Options) (path string, err error) {
	last := f.Super.DataPath
	if path = cmp.Or(o.Data, last); path == last || !slices.Contains(f.Super.FormerPaths, path) {
		return path, f.openData(path, o)
	}
	// What a move leaves behind has an old stamp, so this was brought back by hand.
	if f.openData(path, Options{Data: o.Data}) == nil {
		return path, nil
	}
	// A setting from before a move must not leave guests without their disks.
	if err = f.openData(last, Options{Adopt: o.Adopt}); err == nil {
		f.Misnamed = true
		return last, nil
	}
	if o.Adopt && f.openData(path, o) == nil {
		return path, nil
	}
	return "", err
}

func (f *Files) openData(path string, o Options) (err error) {
	if f.leadsToMetadata(path) {
		return fmt.Errorf("%w: this release keeps metadata in %q; give the data another name", ErrDataMissing, path)
	}
	if f.Device, err = f.dir.OpenDevice(path, false); err != nil {
		return fmt.Errorf("%w, which was last at %s: %w", ErrDataMissing, f.Super.DataPath, err)
	}
	if err = f.checkData(path, o); err != nil {
		err = errors.Join(fmt.Errorf("cannot use %s: %w", path, err), f.Device.Close())
		f.Device, f.label, f.Unclaimed = nil, label{}, false
	}
	return err
}

func (f *Files) openSupers(create bool) error {
	for i, name := range superblock.Names {
		if f.supers.Files[i] != nil {
			continue
		}
		file, err := f.openMetadata(name, create)
		if err != nil && (create || !errors.Is(err, fs.ErrNotExist)) {
			return err
		}
		f.supers.Files[i] = file
	}
	return nil
}

// openNeeded opens a file that no repair can make anew.
func (f *Files) openNeeded(name string, create bool) (diskio.File, error) {
	file, err := f.openMetadata(name, create)
	if errors.Is(err, fs.ErrNotExist) && !create {
		return nil, fmt.Errorf("%w: its file %q is missing; restore it", core.ErrDamaged, name)
	}
	return file, err
}

// openDerived opens a table that a repair can derive from the others.
func (f *Files) openDerived(name string, create bool) (diskio.File, error) {
	file, err := f.openMetadata(name, create)
	if errors.Is(err, fs.ErrNotExist) && !create {
		return nil, core.Damagef("the file %q is missing", name)
	}
	return file, err
}

func (f *Files) openTables(create, createDerived bool) (err error) {
	for id, name := range pager.Names {
		t := pager.Table(id)
		// The tables that each format lacks come last.
		create = create || t == pager.Locations && f.Super.Version == 1 || t == pager.Entries && f.Super.Version == 2
		switch {
		case slices.Contains(formerTables, t) && f.Super.Former.Empty() && f.Super.Version == superblock.Version:
		case t == pager.Blocks || t == pager.Entries || t == pager.Maps || t == pager.Catalog:
			f.Tables[id], err = f.openNeeded(name, create)
		default:
			f.Tables[id], err = f.openDerived(name, create || createDerived)
		}
		if err != nil {
			return err
		}
	}
	if copies, err := f.OpenHint(HintPrefix + "pages"); err == nil {
		f.Copies = sparing{copies, f.dir}
	}
	return nil
}

// widenFormer adds the IDs that an earlier format has set space aside for. Its journal may
// use some that its checkpoint does not, and a full filesystem has no other space for them.
func (f *Files) widenFormer() error {
	size, err := f.Tables[pager.Blocks].Size()
	end := core.BlockID(min(pager.PagesIn(size)*blocks.FormerPerPage, 1<<core.NumberBits))
	f.Super.Former.To = max(f.Super.Former.To, end)
	return err
}

var formerTables = []pager.Table{pager.Blocks, pager.Locations}

// removeFormerTables requires that both superblocks are of this run. The files are empty but for
// their first group, so one that stays does no harm.
func (f *Files) removeFormerTables() {
	for _, t := range formerTables {
		if f.Tables[t] == nil {
			_ = f.dir.Remove(pager.Names[t])
		}
	}
}

// OpenHint opens or makes a file whose name begins with HintPrefix. Its writes spend no ballast.
func (f *Files) OpenHint(name string) (diskio.File, error) { return f.dir.Open(name, true) }

// uninitialized reports whether the directory has never held a working pool. Every
// run begins with a frame, so a used journal is never blank at its start.
func (f *Files) uninitialized() (bool, error) {
	for _, name := range append(pager.Names[:], JournalName) {
		file, err := f.dir.Open(name, false)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return false, err
		}
		var start [core.BlockSize]byte
		if err = errors.Join(ReadOrZero(file, start[:], 0), file.Close()); err != nil || !core.IsZero(start[:]) {
			return false, err
		}
	}
	return true, nil
}

// ReadOrZero reads zeros beyond a file's end, which a power cut can move back.
func ReadOrZero(file io.ReaderAt, p []byte, off int64) error {
	n, err := file.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		clear(p[n:])
		return nil
	}
	return err
}

func (f *Files) create(o Options) (err error) {
	if f.Super, err = superblock.New(rand.Reader, cmp.Or(o.Data, DataName), o.JournalSize); err != nil {
		return err
	}
	if f.Device, err = f.dir.OpenDevice(f.Super.DataPath, true); err != nil {
		return err
	}
	if f.leadsToMetadata(f.Super.DataPath) {
		return fmt.Errorf("%w data path %s: the pool keeps metadata there; choose another name", core.ErrInvalid, f.Super.DataPath)
	}
	if err := f.checkNewData(o.Force); err != nil {
		return fmt.Errorf("cannot use %s: %w", f.Super.DataPath, err)
	}
	if f.Journal, err = f.openNeeded(JournalName, true); err != nil {
		return err
	}
	if err := f.openTables(true, true); err != nil {
		return err
	}
	if err := journal.Format(f.Journal, 0, o.JournalSize); err != nil {
		return err
	}
	if err := f.openSupers(true); err != nil {
		return err
	}
	f.Ballast.open(f.Journal, o.JournalSize)
	if err := f.openJournalCopies(); err != nil {
		return err
	}
	return f.restamp()
}

// Room is the bytes that the directory's filesystem has free.
func (f *Files) Room() (int64, error) { return f.dir.Room() }

// NextGeneration is that of the next checkpoint. No page has it, since opening
// a pool passes over that of a checkpoint which a crash has cut short.
func (f *Files) NextGeneration() pager.Generation { return pager.Generation(f.Super.Generation + 1) }

// Commit makes a checkpoint the one that counts, and then stamps the data. The
// superblock comes first, so that a crash never leaves a label without a pool.
func (f *Files) Commit(c superblock.Checkpoint) error {
	next := f.newStamp()
	f.Super.Checkpoint = c
	if err := f.store(f.label.stamp, next); err != nil {
		return err
	}
	return f.writeLabel(next)
}

func (f *Files) newStamp() superblock.Stamp {
	var random [8]byte
	_, _ = rand.Read(random[:])
	return superblock.Stamp{Generation: f.Super.Generation + 1, Random: core.LE.Uint64(random[:])}
}

// VerifySuperblocks returns the faults of the copies on the disk, and of the labels. No checkpoint may run.
func (f *Files) VerifySuperblocks() []error {
	_, faults, err := f.supers.Load()
	if err != nil && len(faults) == 0 {
		faults = []error{err}
	}
	if labels, _ := f.labelFaults(); f.Answers() == nil {
		faults = append(faults, labels...)
	}
	return faults
}

// Confirm follows the last Commit of a run, and says so. It refuses the data's previous stamp from now on.
func (f *Files) Confirm() error {
	f.Super.Stopped = true
	defer func() { f.Super.Stopped = false }()
	return f.confirm()
}

func (f *Files) confirm() error { return f.store(f.label.stamp, f.label.stamp) }

// restamp comes before any change, so that no earlier copy of the directory or
// of the data passes with the other.
func (f *Files) restamp() error {
	// The label that was read may be one that a killed process left in the kernel.
	// The next superblock names it, so it must not be lost to a power cut.
	if err := f.Device.Sync(); err != nil {
		return err
	}
	if err := f.mendLabel(); err != nil {
		return err
	}
	if err := f.Commit(f.Super.Checkpoint); err != nil {
		return err
	}
	return f.confirm()
}

func (f *Files) store(had, gets superblock.Stamp) error {
	f.Super.Generation++
	f.Super.Stamps = [2]superblock.Stamp{had, gets}
	return f.supers.Store(f.Super)
}
