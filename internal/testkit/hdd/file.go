package hdd

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
)

const (
	// queueDepth is the most requests that the kernel lets wait in the drive. It
	// is more than a loop device sends.
	queueDepth = 256
	// maxTransfer is the size into which the kernel splits larger requests.
	maxTransfer = 1 << 20
)

// file shows the backing file through the drive. It cannot grow or shrink.
type file struct {
	fs.Inode
	drive *drive
	fd    int
	size  int64
}

var _ interface {
	fs.NodeOpener
	fs.NodeGetattrer
	fs.NodeSetattrer
	fs.NodeStatfser
	fs.NodeReader
	fs.NodeWriter
	fs.NodeFsyncer
	fs.NodeAllocater
} = (*file)(nil)

// mountFile makes path, alone in its directory, a view of backing through d.
func mountFile(path string, backing *os.File, d *drive) (*fuse.Server, error) {
	info, err := backing.Stat()
	if err != nil {
		return nil, err
	}
	root := &fs.Inode{}
	server, err := fs.Mount(filepath.Dir(path), root, &fs.Options{
		MountOptions: fuse.MountOptions{
			Name: "hdd", MaxWrite: maxTransfer, MaxBackground: queueDepth, DisableXAttrs: true,
			DisableSplice: true, // the largest reply does not fit a pipe
			// Without this the kernel sends direct requests one at a time.
			ExtraCapabilities: fuse.CAP_ASYNC_DIO,
		},
		OnAdd: func(ctx context.Context) {
			f := &file{drive: d, fd: int(backing.Fd()), size: info.Size()}
			root.AddChild(filepath.Base(path), root.NewPersistentInode(ctx, f, fs.StableAttr{}), false)
		},
	})
	if err != nil {
		return nil, fmt.Errorf("mount %s with FUSE: %w", filepath.Dir(path), err)
	}
	return server, nil
}

// Open leaves the page cache to those who do not ask for O_DIRECT, as any
// filesystem does.
func (f *file) Open(_ context.Context, flags uint32) (fs.FileHandle, uint32, syscall.Errno) {
	if flags&syscall.O_DIRECT != 0 {
		return nil, fuse.FOPEN_DIRECT_IO | fuse.FOPEN_PARALLEL_DIRECT_WRITES, 0
	}
	return nil, fuse.FOPEN_KEEP_CACHE, 0
}

func (f *file) Getattr(_ context.Context, _ fs.FileHandle, out *fuse.AttrOut) syscall.Errno {
	var st syscall.Stat_t
	if err := syscall.Fstat(f.fd, &st); err != nil {
		return fs.ToErrno(err)
	}
	out.Mode, out.Nlink, out.Owner = st.Mode, 1, fuse.Owner{Uid: st.Uid, Gid: st.Gid}
	out.Size, out.Blocks, out.Blksize = uint64(f.size), uint64(st.Blocks), uint32(st.Blksize)
	return 0
}

func (f *file) Setattr(ctx context.Context, handle fs.FileHandle, in *fuse.SetAttrIn, out *fuse.AttrOut) syscall.Errno {
	if size, ok := in.GetSize(); ok && size != uint64(f.size) {
		return syscall.EPERM
	}
	return f.Getattr(ctx, handle, out)
}

func (f *file) Statfs(_ context.Context, out *fuse.StatfsOut) syscall.Errno {
	var st syscall.Statfs_t
	err := syscall.Fstatfs(f.fd, &st)
	out.FromStatfsT(&st)
	return fs.ToErrno(err)
}

// Read, like Write, moves the bytes while the request waits for the head.
func (f *file) Read(_ context.Context, _ fs.FileHandle, p []byte, offset int64) (fuse.ReadResult, syscall.Errno) {
	if offset >= f.size {
		return fuse.ReadResultData(nil), 0
	}
	done := f.drive.submit(read, offset, min(int64(len(p)), f.size-offset))
	n, err := syscall.Pread(f.fd, p, offset)
	<-done
	return fuse.ReadResultData(p[:max(n, 0)]), fs.ToErrno(err)
}

func (f *file) Write(_ context.Context, _ fs.FileHandle, p []byte, offset int64) (uint32, syscall.Errno) {
	if offset+int64(len(p)) > f.size {
		return 0, syscall.ENOSPC
	}
	done := f.drive.submit(write, offset, int64(len(p)))
	n, err := syscall.Pwrite(f.fd, p, offset)
	<-done
	return uint32(max(n, 0)), fs.ToErrno(err)
}

// Fsync does not reach the host's disk, whose delays are no part of the model.
func (f *file) Fsync(context.Context, fs.FileHandle, uint32) syscall.Errno {
	<-f.drive.submit(flush, 0, 0)
	return 0
}

// Allocate costs nothing. It keeps the backing file sparse.
func (f *file) Allocate(_ context.Context, _ fs.FileHandle, offset, length uint64, mode uint32) syscall.Errno {
	if offset+length > uint64(f.size) {
		return syscall.ENOSPC
	}
	return fs.ToErrno(syscall.Fallocate(f.fd, mode, int64(offset), int64(length)))
}
