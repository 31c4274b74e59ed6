package store

import (
	"encoding/binary"
	"os"
	"path/filepath"

	"vhost-dedup/internal/store/format"
)

// A tableCache keeps a file for each pack: its generation and tag, and then its
// table as the store has it. That is still sealed, so a torn file is only a
// miss. The empty tableCache keeps nothing.
type tableCache string

const generationSize = 4 + 8 // with the tag

func (d tableCache) path(id format.PackID) string { return filepath.Join(string(d), id.String()) }

// read returns up to n bytes of a pack's file.
func (d tableCache) read(id format.PackID, offset, n int) []byte {
	if d == "" {
		return nil
	}
	f, err := os.Open(d.path(id))
	if err != nil {
		return nil
	}
	defer f.Close()
	buf := make([]byte, n)
	n, _ = f.ReadAt(buf, int64(offset))
	return buf[:n]
}

func (d tableCache) table(keys *format.Keys, id format.PackID) *format.Table {
	start := d.read(id, 0, generationSize+format.MaxDirectory)
	if len(start) < generationSize {
		return nil
	}
	name := format.PackName{ID: id, Generation: format.Epoch(binary.LittleEndian.Uint32(start)), Tag: binary.LittleEndian.Uint64(start[4:])}
	t, _ := keys.ParseTable(name, start[generationSize:])
	return t
}

func (d tableCache) group(t *format.Table, group int) ([]format.Hash, error) {
	from, to := t.GroupRange(group)
	return t.OpenGroup(group, d.read(t.Name.ID, generationSize+from, to-from))
}

func (d tableCache) keep(name format.PackName, table []byte) {
	if d == "" || os.MkdirAll(string(d), 0o700) != nil {
		return
	}
	f, err := os.OpenFile(d.path(name.ID), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	_, _ = f.Write(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint32(nil, uint32(name.Generation)), name.Tag))
	_, _ = f.Write(table)
	_ = f.Truncate(int64(generationSize + len(table)))
}

// sweep removes the files of packs that are gone.
func (d tableCache) sweep(present func(format.PackID) bool) {
	entries, _ := os.ReadDir(string(d))
	for _, entry := range entries {
		var id format.PackID
		if id.UnmarshalText([]byte(entry.Name())) == nil && !present(id) {
			os.Remove(d.path(id))
		}
	}
}
