package layout

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
)

// The record is a small JSON file in the pool. It stays when the daemon ends,
// so that commands keep printing the socket paths that it will use again. The
// daemon's lock on it, not its presence, says that a daemon is alive: a copy
// of a pool must never lead a command to the daemon of the original.
const (
	recordName = "daemon.json"
	// recordCopy counts before it, if it can be read. It has checksums, and is written first.
	recordCopy     = "daemon.copy"
	maxRecordBytes = 16 << 10
)

type record struct {
	Layout
	Daemon
}

// Daemon describes a pool's latest daemon.
type Daemon struct {
	Alive bool `json:"-"` // it serves the pool, or is starting or ceasing to
	PID   int  `json:"pid"`
	// Serving is set after the control socket opens, and cleared before it
	// closes. It means nothing unless the daemon is Alive.
	Serving bool `json:"serving"`
	Policy
	Proven Settings `json:"proven,omitzero"` // those of the last daemon that came to serve
}

// Settings are those that name something which can come and go. If one has
// worked before, its failure is an outage and not a mistake.
type Settings struct {
	Data    string `json:"data,omitempty"`
	Metrics string `json:"metrics,omitempty"`
}

// Policy is how a daemon was told to treat its pool. Commands that open the
// pool while it is stopped do the same.
type Policy struct {
	Memory           int64 `json:"memory,omitempty"`
	AutoMemory       bool  `json:"auto_memory,omitempty"` // Memory was chosen to suit the host
	MaxData          int64 `json:"max_data,omitempty"`
	VerifyDuplicates bool  `json:"verify_duplicates,omitempty"`
	Uncompressed     bool  `json:"uncompressed,omitempty"` // so that a record without it means the default
}

// Find returns the layout of the pool's latest daemon, or the default layout if
// it never had one.
func Find(pool string) (Layout, Daemon, error) {
	r := record{Layout: Layout{Pool: pool}}
	file, err := os.Open(filepath.Join(pool, recordName))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return r.Layout, Daemon{}, nil
	case errors.Is(err, unix.ENOTDIR):
		return r.Layout, Daemon{}, fault.Invalid.Errorf("pool %q is not a directory; --pool names a directory, and \"serve --data\" a file or device", pool)
	case errors.Is(err, fs.ErrPermission):
		return r.Layout, Daemon{}, fmt.Errorf("pool %q belongs to another user (%w); run this as its owner or as root", pool, fs.ErrPermission)
	case err != nil:
		return r.Layout, Daemon{}, err
	}
	defer file.Close()
	r.Alive = errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	// A record that is being written, or that a power cut tore, reads as the
	// default layout. Callers that cannot reach a live daemon ask again.
	if !r.readCopy(file) {
		_ = json.NewDecoder(io.LimitReader(file, maxRecordBytes)).Decode(&r)
	}
	return r.Layout, r.Daemon, nil
}

// readCopy reports false for a record that does not fill its page: an earlier release wrote it, and no copy.
func (r *record) readCopy(file *os.File) bool {
	if info, err := file.Stat(); err != nil || info.Size()%pageSize != 0 {
		return false
	}
	text, _, err := ReadOverwritten(filepath.Join(r.Pool, recordCopy))
	return err == nil && json.Unmarshal(text, r) == nil
}

// VerifyRecord tells mended of a bad half of the record's copy, which it writes again.
func VerifyRecord(pool string, mended func(error)) {
	_, _ = openSmall(filepath.Join(pool, recordCopy), mended) // without one, the record counts
}

// An Announcement marks this process as a pool's daemon until it is closed.
type Announcement struct {
	file   *os.File
	record record
}

// Announce records l and policy, and carries over the settings that are proven.
// The caller must have the pool open, which keeps out others.
func (l Layout) Announce(policy Policy, proven Settings) (*Announcement, error) {
	file, err := os.OpenFile(filepath.Join(l.Pool, recordName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	a := &Announcement{file, record{l, Daemon{PID: os.Getpid(), Policy: policy, Proven: proven}}}
	// Find holds its shared lock only for a moment.
	if err = errors.Join(a.write(), unix.Flock(int(file.Fd()), unix.LOCK_EX)); err != nil {
		_ = file.Close()
		return nil, err
	}
	return a, nil
}

// Serving records that the daemon takes commands, and so that its settings work.
func (a *Announcement) Serving(settings Settings) error {
	a.record.Serving, a.record.Proven = true, settings
	return a.write()
}

// Stopping records that the daemon is about to close its control socket.
func (a *Announcement) Stopping() error {
	a.record.Serving = false
	return a.write()
}

// write works in place, which needs no new block, so that a daemon can start on
// a full filesystem.
func (a *Announcement) write() error {
	text, err := json.Marshal(a.record)
	if err != nil {
		return err
	}
	if path := filepath.Join(a.record.Pool, recordCopy); Overwrite(path, text) != nil {
		_ = os.Remove(path) // or it would hide the record
	}
	text = append(padded(text, 1), '\n')
	if _, err = a.file.WriteAt(text, 0); err == nil {
		err = a.file.Truncate(int64(len(text)))
	}
	if err != nil {
		return fmt.Errorf("record the daemon in its pool: %w", err)
	}
	return nil
}

// Close leaves the record, and gives up its lock.
func (a *Announcement) Close() error { return a.file.Close() }
