package guest

import (
	"bufio"
	"fmt"
	"os"
	"path"
	"strings"
	"syscall"
)

// archive writes a cpio file in the "newc" format that Linux unpacks at boot.
// It is not compressed: an emulated guest would take seconds to undo that.
type archive struct {
	out  *bufio.Writer // remembers the first error for Flush
	size int
	has  map[string]bool
}

// writeArchive creates the file name with the entries that fill adds.
func writeArchive(name string, fill func(*archive) error) error {
	f, err := os.Create(name)
	if err != nil {
		return err
	}
	defer f.Close()
	a := &archive{out: bufio.NewWriter(f), has: map[string]bool{"/": true}}
	if err := fill(a); err != nil {
		return err
	}
	a.record("TRAILER!!!", 0, nil)
	a.write(nil, 512) // whole sectors, so that the file can serve as a disk
	if err := a.out.Flush(); err != nil {
		return err
	}
	return f.Close()
}

func (a *archive) file(name string, data []byte) { a.add(name, syscall.S_IFREG|0o755, data) }
func (a *archive) link(name, target string)      { a.add(name, syscall.S_IFLNK|0o777, []byte(target)) }
func (a *archive) dir(name string)               { a.add(name, syscall.S_IFDIR|0o755, nil) }

// hostFiles adds files, which maps the guest's paths to the host's.
func (a *archive) hostFiles(files map[string]string) error {
	for name, source := range files {
		data, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		a.file(name, data)
	}
	return nil
}

// add writes an entry after its parent directories, unless it is there already.
func (a *archive) add(name string, mode uint32, data []byte) {
	name = path.Join("/", name)
	if a.has[name] {
		return
	}
	a.has[name] = true
	a.dir(path.Dir(name))
	a.record(strings.TrimPrefix(name, "/"), mode, data)
}

func (a *archive) record(name string, mode uint32, data []byte) {
	header := []byte("070701")
	// Inode, mode, owner, group, links, time, size, four device numbers,
	// length of the name, checksum.
	for _, field := range []int{len(a.has), int(mode), 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0} {
		header = fmt.Appendf(header, "%08x", field)
	}
	a.write(append(header, name+"\x00"...), 4)
	a.write(data, 4)
}

// write appends data and then zeros up to a multiple of align.
func (a *archive) write(data []byte, align int) {
	padding := make([]byte, -(a.size+len(data))&(align-1))
	_, _ = a.out.Write(data)
	_, _ = a.out.Write(padding)
	a.size += len(data) + len(padding)
}
