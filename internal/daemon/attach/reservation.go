package attach

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

var errReserved = errors.New("a paused VM holds this volume, and will reconnect when it resumes; stop that VM first, or give this one a clone")

// A reservation keeps a volume for a QEMU that has yet to learn that its daemon
// has gone, and so does not dial the next one. It is the path of an empty file.
// The lock on that file goes with QEMU's dead connection, and ends with it.
type reservation string

// take returns a file that reserves the volume for as long as it is open.
func (r reservation) take() (*os.File, error) {
	f, err := os.OpenFile(string(r), os.O_RDONLY|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, errors.Join(os.NewSyscallError("flock", err), f.Close())
	}
	return f, nil
}

// check fails while the volume is reserved, and removes a reservation that has ended.
func (r reservation) check() error {
	if _, err := os.Lstat(string(r)); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	f, err := r.take()
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errReserved
	}
	if errors.Is(err, unix.EMFILE) || errors.Is(err, unix.ENFILE) { // it may be reserved, and the VM will dial again
		return err
	}
	if err == nil { // any other trouble proves no holder
		_ = os.Remove(string(r))
		_ = f.Close()
	}
	return nil
}

func (v *Volume) reservation() reservation {
	return reservation(filepath.Join(v.host.options.Layout.Run(), v.disk.Serial+".reserved"))
}

// Reserve returns a file that keeps the volume for the client's VM as long as it is
// open, or nil unless the client is the holder. One that only waits must not keep the
// holder from reconnecting.
func (c *Client) Reserve() (*os.File, error) {
	v := c.volume
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.holder != c {
		return nil, nil
	}
	return v.reservation().take()
}
