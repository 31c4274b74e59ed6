package diskimage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sort"

	"golang.org/x/sys/unix"
)

// qemuReader learns where the data is from "qemu-img map", whose output it
// takes as a stream, and reads the data from qemu-nbd.
type qemuReader struct {
	*nbdDisk
	mapper  *tool
	mapping io.Reader
	files   [][]hostFile // by depth in the backing chain, and then in the disk's order
}

// A hostFile holds a layer's data from where the one before it ends.
type hostFile struct {
	name   string
	length int64
	end    int64 // on the disk
}

// hostFiles returns the layer's files, or none if their lengths prove nothing.
func hostFiles(l *layer) (files []hostFile) {
	if l.Format == Raw {
		return nil // QEMU rounds its length up to a sector
	}
	var end int64
	for _, part := range l.parts() {
		length, err := fileLength(part.Filename)
		if err != nil {
			return nil
		}
		end += part.VirtualSize
		files = append(files, hostFile{part.Filename, length, end})
	}
	return files
}

// A mapEntry is one line of "qemu-img map".
type mapEntry struct {
	Start  int64  `json:"start"`
	Length int64  `json:"length"`
	Depth  int    `json:"depth"`
	Data   bool   `json:"data"`
	Zero   bool   `json:"zero"`
	Offset *int64 `json:"offset"` // in the layer's file; absent for compressed data
}

func newQEMUReader(ctx context.Context, layers []*layer) (reader, error) {
	r := new(qemuReader)
	for _, layer := range layers {
		r.files = append(r.files, hostFiles(layer))
	}
	top := layers[0]
	var err error
	if r.nbdDisk, err = openNBD(ctx, top, "--read-only"); err != nil {
		return nil, err
	}
	r.mapper = top.query(ctx, "map")
	if r.mapping, err = r.mapper.StdoutPipe(); err == nil {
		err = r.mapper.Start()
	}
	if err != nil {
		return nil, errors.Join(err, r.nbdDisk.Close())
	}
	return r, nil
}

func (r *qemuReader) eachRun(visit func(start, end int64) error) error {
	decoder := json.NewDecoder(r.mapping)
	_, err := decoder.Token()
	for err == nil && decoder.More() {
		var entry mapEntry
		if err = decoder.Decode(&entry); err != nil || !entry.Data {
			continue
		}
		if err := r.checkWithinFile(entry); err != nil {
			return err
		}
		if entry.Zero {
			continue
		}
		if err := visit(entry.Start, entry.Start+entry.Length); err != nil {
			return err
		}
	}
	_, _ = io.Copy(io.Discard, r.mapping) // or the tool might never end
	if waitErr := r.mapper.Wait(); waitErr != nil && !r.mapper.ProcessState.Exited() {
		return fmt.Errorf("qemu-img was stopped: %w", waitErr)
	} else if waitErr != nil {
		return unreadable(r.mapper.explain(waitErr))
	}
	return err
}

// checkWithinFile refuses data that lies past the end of its file, where QEMU reads zeros.
func (r *qemuReader) checkWithinFile(entry mapEntry) error {
	if entry.Offset == nil || entry.Depth >= len(r.files) {
		return nil
	}
	files := r.files[entry.Depth]
	i := sort.Search(len(files), func(i int) bool { return files[i].end > entry.Start })
	if i < len(files) && *entry.Offset+min(entry.Length, files[i].end-entry.Start) > files[i].length {
		return truncated(files[i].name)
	}
	return nil
}

func (r *qemuReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.nbdDisk.ReadAt(p, offset)
	// These are the server's answers about the image. Its death says nothing of that.
	if errors.Is(err, unix.EIO) || errors.Is(err, unix.EINVAL) {
		err = unreadable(err)
	} else if errors.Is(err, io.EOF) { // which callers would take for the disk's end
		err = errors.New("qemu-nbd was stopped")
	}
	return n, err
}

func (r *qemuReader) Close() error {
	if r.mapper.ProcessState == nil {
		_ = r.mapper.Process.Kill()
		_ = r.mapper.Wait()
	}
	return r.nbdDisk.Close()
}
