package cache

import (
	"cmp"
	"encoding/binary"
	"maps"
	"math"
	"slices"
)

// FileID names a file in a guest. The zero FileID means that it is not known.
type FileID struct {
	Device uint32
	Inode  uint64
}

// packedFile is a FileID in an entry: one more than the device's index in its
// guest's list, then 48 bits of inode.
type packedFile [7]byte

// Limits for each guest.
const (
	maxDevices    = math.MaxUint8
	maxFiles      = 1024
	maxPathLength = 1024
)

// fileStats counts the reads that a guest's files have saved. It requires the guest's lock.
type fileStats struct {
	devices []uint32
	records map[packedFile]*fileRecord
}

type fileRecord struct {
	file  packedFile
	saved int64
	path  string
	asked bool
}

// pack returns the zero packedFile for a file that does not fit one.
func (b *fileStats) pack(id FileID) packedFile {
	device := slices.Index(b.devices, id.Device)
	if id == (FileID{}) || id.Inode>>48 != 0 || device < 0 && len(b.devices) == maxDevices {
		return packedFile{}
	}
	if device < 0 {
		device, b.devices = len(b.devices), append(b.devices, id.Device)
	}
	var word [8]byte
	binary.LittleEndian.PutUint64(word[:], id.Inode<<8|uint64(device+1))
	return packedFile(word[:])
}

func (b *fileStats) unpack(f packedFile) FileID {
	var word [8]byte
	copy(word[:], f[1:])
	return FileID{Device: b.devices[f[0]-1], Inode: binary.LittleEndian.Uint64(word[:])}
}

// ranked returns the records, those that saved most first.
func (b *fileStats) ranked() []*fileRecord {
	return slices.SortedFunc(maps.Values(b.records), func(x, y *fileRecord) int {
		return cmp.Or(cmp.Compare(y.saved, x.saved), slices.Compare(x.file[:], y.file[:]))
	})
}

// credit counts a read that a page has saved, for its file.
func (c *Cache) credit(l lender) {
	l.guest.mu.Lock()
	defer l.guest.mu.Unlock()
	_, e := c.table.find(l.guest, l.frame)
	b, file := &l.guest.files, e.file
	if file == (packedFile{}) {
		return
	}
	record := b.records[file]
	if record == nil {
		if b.records == nil {
			b.records = map[packedFile]*fileRecord{}
		}
		if len(b.records) == maxFiles {
			for _, minor := range b.ranked()[maxFiles/2:] {
				delete(b.records, minor.file)
			}
		}
		record = &fileRecord{file: file}
		b.records[file] = record
	}
	record.saved++
}

// FileStats tell how useful a guest's file has been as a lender.
type FileStats struct {
	Volumes    []string // of the guest
	File       FileID
	Path       string // the guest's own text, so untrusted; may be empty
	ReadsSaved int64
}

// Files returns the files of running guests that saved the most reads.
func (c *Cache) Files(limit int) []FileStats {
	var all []FileStats
	for _, g := range c.allGuests() {
		g.mu.Lock()
		volumes := g.volumesLocked()
		for _, r := range g.files.records {
			all = append(all, FileStats{volumes, g.files.unpack(r.file), r.path, r.saved})
		}
		g.mu.Unlock()
	}
	slices.SortFunc(all, func(x, y FileStats) int {
		return cmp.Or(cmp.Compare(y.ReadsSaved, x.ReadsSaved), slices.Compare(x.Volumes, y.Volumes), cmp.Compare(x.File.Inode, y.File.Inode))
	})
	return all[:min(max(limit, 0), len(all))]
}

// Unnamed returns files that have saved reads and lack a path, best first.
// Each is returned once to each agent.
func (a *Agent) Unnamed(limit int) (files []FileID) {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	if !a.activeLocked() {
		return nil
	}
	book := &a.guest.files
	for _, r := range book.ranked() {
		if len(files) < limit && !r.asked && r.path == "" {
			r.asked = true
			files = append(files, book.unpack(r.file))
		}
	}
	return files
}

// Name gives a file its path, cut to 1,024 bytes.
func (a *Agent) Name(file FileID, path string) {
	a.guest.mu.Lock()
	defer a.guest.mu.Unlock()
	book := &a.guest.files
	if r := book.records[book.pack(file)]; r != nil && a.activeLocked() {
		r.path = path[:min(len(path), maxPathLength)]
	}
}
