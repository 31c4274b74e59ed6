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
	recordName     = "daemon.json"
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
	Policy
}

// Policy is how a daemon was told to treat its pool. Commands that open the
// pool while it is stopped do the same.
type Policy struct {
	Memory           int64 `json:"memory,omitempty"`
	MaxData          int64 `json:"max_data,omitempty"`
	VerifyDuplicates bool  `json:"verify_duplicates,omitempty"`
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
		return r.Layout, Daemon{}, fmt.Errorf("pool %q belongs to another user; run this as its owner or as root", pool)
	case err != nil:
		return r.Layout, Daemon{}, err
	}
	defer file.Close()
	r.Alive = errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EWOULDBLOCK)
	// A record that is being written, or that a power cut tore, reads as the
	// default layout. Callers that cannot reach a live daemon ask again.
	_ = json.NewDecoder(io.LimitReader(file, maxRecordBytes)).Decode(&r)
	return r.Layout, r.Daemon, nil
}

// Announce records l and policy, and marks this process as the pool's daemon
// until the result is closed. The caller must have the pool open, which keeps
// out others.
func (l Layout) Announce(policy Policy) (io.Closer, error) {
	text, err := json.Marshal(record{l, Daemon{PID: os.Getpid(), Policy: policy}})
	if err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(l.Pool, recordName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	// Overwriting in place needs no new block, so a daemon can start on a full
	// filesystem. Find holds its shared lock only for a moment.
	text = append(text, '\n')
	_, err = file.Write(text)
	if err = errors.Join(err, file.Truncate(int64(len(text))), unix.Flock(int(file.Fd()), unix.LOCK_EX)); err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("record the daemon in its pool: %w", err)
	}
	return file, nil
}
