package diskimage

import (
	"context"
	"encoding/json"
	"errors"
	"io"

	"vhost-dedup/internal/base/fault"
)

// qemuReader learns where the data is from "qemu-img map", whose output it
// takes as a stream, and reads the data from qemu-nbd.
type qemuReader struct {
	*nbdDisk
	mapper  *tool
	mapping io.Reader
	files   []hostFile // by depth in the backing chain
}

// hostFile is the file that a layer's data is in; its length is 0 if unknown.
type hostFile struct {
	name   string
	length int64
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

func newQEMUReader(ctx context.Context, layers []layer) (*qemuReader, error) {
	r := &qemuReader{files: make([]hostFile, len(layers))}
	for depth, layer := range layers {
		if name, ok := layer.dataFile(); ok {
			length, _ := fileLength(name)
			r.files[depth] = hostFile{name, length}
		}
	}
	top := layers[0]
	var err error
	if r.nbdDisk, err = openNBD(ctx, top.Filename, top.Format, "--read-only"); err != nil {
		return nil, err
	}
	r.mapper = newTool(ctx, "qemu-img", "map", "--output=json", "-f", string(top.Format), top.Filename)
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
		if entry.Offset != nil && entry.Depth < len(r.files) {
			if file := r.files[entry.Depth]; file.length > 0 && *entry.Offset+entry.Length > file.length {
				return truncated(file.name)
			}
		}
		if entry.Zero {
			continue
		}
		if err := visit(entry.Start, entry.Start+entry.Length); err != nil {
			return err
		}
	}
	_, _ = io.Copy(io.Discard, r.mapping) // or the tool might never end
	if waitErr := r.mapper.Wait(); waitErr != nil {
		return unreadable(r.mapper.explain(waitErr))
	}
	return err
}

func (r *qemuReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.nbdDisk.ReadAt(p, offset)
	if err != nil {
		return n, unreadable(err)
	}
	return n, nil
}

func unreadable(cause error) error {
	return fault.Damaged.Errorf("it is truncated or damaged (%w); copy or download it again", cause)
}

func (r *qemuReader) Close() error {
	if r.mapper.ProcessState == nil {
		_ = r.mapper.Process.Kill()
		_ = r.mapper.Wait()
	}
	return r.nbdDisk.Close()
}
