package hdd

import (
	"context"
	"errors"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"sync"
	"time"
)

// Home is the directory in which a server puts its disk and its socket.
type Home string

// File returns the path of the bare disk.
func (h Home) File() string { return filepath.Join(string(h), "fuse", "disk") }

// Filesystem returns where ext4 is mounted, if it was asked for.
func (h Home) Filesystem() string { return filepath.Join(string(h), "ext4") }

// Socket returns where the server takes a Client's calls. It appears last.
func (h Home) Socket() string { return filepath.Join(string(h), "control") }

// Options say what kind of disk to serve.
type Options struct {
	// Ext4 first formats the file, and needs root.
	Ext4 bool
	// ReadTime, if set, makes it a disk with no head: any number of reads take
	// this long each, and nothing else takes any time.
	ReadTime time.Duration
}

// Serve presents the file backing as a disk until ctx ends.
//
// Give it a process of its own: one that is killed while it waits for its own
// disk can never exit.
func Serve(ctx context.Context, backing string, home Home, o Options) (err error) {
	if err := errors.Join(os.MkdirAll(filepath.Dir(home.File()), 0o700), os.MkdirAll(home.Filesystem(), 0o700)); err != nil {
		return err
	}
	if o.Ext4 {
		if err := format(backing); err != nil {
			return err
		}
	}
	store, err := os.OpenFile(backing, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	defer store.Close()
	c := &controls{home: home, drive: &drive{sleepUntil: sleepUntil, readTime: o.ReadTime}}
	fuse, err := mountFile(home.File(), store, c.drive)
	if err != nil {
		return err
	}
	defer func() {
		// Lazily, since the disk's users may be dying at this moment too.
		unmounted := c.close()
		_, detached := run("fusermount3", "-uz", filepath.Dir(home.File()))
		if err = errors.Join(err, unmounted, detached); err == nil {
			fuse.Wait()
		}
	}()
	if o.Ext4 {
		if c.filesystem, err = mountFilesystem(home.File(), home.Filesystem()); err != nil {
			return err
		}
	}
	return c.serve(ctx)
}

// controls are what a Client calls, in the form that net/rpc wants.
type controls struct {
	home  Home
	drive *drive

	mu         sync.Mutex
	filesystem *filesystem // nil unless mounted
}

func (c *controls) serve(ctx context.Context) error {
	server := rpc.NewServer()
	if err := server.RegisterName("Disk", c); err != nil {
		return err
	}
	listener, err := net.Listen("unix", c.home.Socket())
	if err != nil {
		return err
	}
	defer listener.Close()
	go server.Accept(listener)
	<-ctx.Done()
	return nil
}

func (c *controls) close() error {
	c.drive.setUnthrottled(true)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.filesystem == nil {
		return nil
	}
	return c.filesystem.unmount("--lazy")
}

func (c *controls) Usage(_ struct{}, usage *Usage) error {
	*usage = c.drive.usage()
	return nil
}

func (c *controls) SetUnthrottled(on bool, _ *struct{}) error {
	c.drive.setUnthrottled(on)
	return nil
}

func (c *controls) Remount(struct{}, *struct{}) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.filesystem == nil {
		return errors.New("the simulated HDD has no filesystem to mount again")
	}
	if err := c.filesystem.unmount(); err != nil {
		return err
	}
	c.filesystem, err = mountFilesystem(c.home.File(), c.home.Filesystem())
	return err
}

// Client controls a disk that another process serves.
type Client struct{ rpc *rpc.Client }

// Dial connects to the server at home.
func Dial(home Home) (*Client, error) {
	client, err := rpc.Dial("unix", home.Socket())
	return &Client{client}, err
}

// Close hangs up. The disk stays.
func (c *Client) Close() error { return c.rpc.Close() }

// Usage returns what the disk has done so far.
func (c *Client) Usage() (Usage, error) {
	var usage Usage
	err := c.rpc.Call("Disk.Usage", struct{}{}, &usage)
	return usage, err
}

// Unthrottled calls prepare while requests are neither delayed nor counted.
func (c *Client) Unthrottled(prepare func() error) error {
	if err := c.rpc.Call("Disk.SetUnthrottled", true, nil); err != nil {
		return err
	}
	err := prepare()
	return errors.Join(err, c.rpc.Call("Disk.SetUnthrottled", false, nil))
}

// Remount drops all that the host caches of the filesystem, and nothing else.
// No file on it may be open.
func (c *Client) Remount() error { return c.rpc.Call("Disk.Remount", struct{}{}, nil) }
