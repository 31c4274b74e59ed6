// Package share mounts, through FUSE, a directory that has the faults of a network share.
package share

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"vhost-dedup/internal/testkit/assert"
)

// Faults are what sets a share apart from a local filesystem.
type Faults struct {
	IgnoresCase bool // and final dots, as Windows does
	NoLinks     bool
}

// Mount returns an empty directory that lasts for the test. The test's own process
// serves it, so the test must not run in parallel with one that starts a program.
func Mount(t testing.TB, faults Faults) string {
	t.Helper()
	backing, mountPoint := t.TempDir(), t.TempDir()
	root := &node{assert.Must(fs.NewLoopbackRoot(backing)).(*fs.LoopbackNode), faults}
	server, err := fs.Mount(mountPoint, root, &fs.Options{MountOptions: fuse.MountOptions{Name: "share"}})
	assert.OK(t, err)
	t.Cleanup(func() { assert.Eventually(t, "the share is unmounted", func() bool { return server.Unmount() == nil }) })
	return mountPoint
}

type node struct {
	*fs.LoopbackNode
	faults Faults
}

// WrapChild gives every file the faults.
func (n *node) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	if loopback, ok := child.(*fs.LoopbackNode); ok {
		return &node{loopback, n.faults}
	}
	return child
}

// Lookup answers another spelling with a symbolic link, which no listing shows.
func (n *node) Lookup(ctx context.Context, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	child, errno := n.LoopbackNode.Lookup(ctx, name, out)
	if errno != syscall.ENOENT || !n.faults.IgnoresCase {
		return child, errno
	}
	entries, _ := os.ReadDir(filepath.Join(n.RootData.Path, n.Path(nil)))
	for _, entry := range entries {
		if entry.Name() == name { // it has just been made
			return n.LoopbackNode.Lookup(ctx, name, out)
		}
		if strings.EqualFold(entry.Name(), strings.TrimRight(name, ".")) {
			return n.NewInode(ctx, &fs.MemSymlink{Data: []byte(entry.Name())}, fs.StableAttr{Mode: syscall.S_IFLNK}), 0
		}
	}
	return nil, errno
}

// Link implements fs.NodeLinker.
func (n *node) Link(ctx context.Context, target fs.InodeEmbedder, name string, out *fuse.EntryOut) (*fs.Inode, syscall.Errno) {
	if n.faults.NoLinks {
		return nil, syscall.EPERM // as link(2) has it
	}
	return n.LoopbackNode.Link(ctx, target, name, out)
}
