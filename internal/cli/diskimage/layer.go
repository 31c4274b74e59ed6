package diskimage

import (
	"cmp"
	"context"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// A layer is an image or one of its backing files. qemu-img fills in the exported fields.
type layer struct {
	Filename      string     `json:"-"` // an absolute path, or a name that only QEMU can open
	Format        Format     `json:"format"`
	VirtualSize   int64      `json:"virtual-size"`
	Backing       string     `json:"backing-filename"`
	BackingPath   string     `json:"full-backing-filename"` // where QEMU would look for it
	BackingFormat Format     `json:"backing-filename-format"`
	Encrypted     bool       `json:"encrypted"`
	Dirty         bool       `json:"dirty-flag"`
	Snapshots     []struct{} `json:"snapshots"`
	Specific      struct {
		Data struct {
			DataFile  string  `json:"data-file"`
			Extents   []layer `json:"extents"`
			CID       uint32  `json:"cid"`
			ParentCID uint32  `json:"parent-cid"`
		} `json:"data"`
	} `json:"format-specific"`

	home      string  // the path beside which its files lie; empty if it has none
	rewritten string  // the VMDK descriptor that QEMU opens in its place
	extents   []layer // of that descriptor
	dataFile  string
	below     *layer
}

func (l *layer) pathForQEMU() string { return cmp.Or(l.rewritten, l.Filename) }

// operands returns the arguments that name the layer to qemu-img and qemu-nbd.
// Of the layers below, they spell out what QEMU would not find by itself.
func (l *layer) operands() []string {
	if isURL(l.Filename) {
		if l.Format == "" {
			return []string{"--", l.Filename}
		}
		return []string{"-f", string(l.Format), "--", l.Filename}
	}
	var options []string
	set := func(key, value string) {
		if value != "" {
			options = append(options, key+"="+strings.ReplaceAll(value, ",", ",,"))
		}
	}
	prefix, expected := "", ""
	for at := l; at != nil; at, prefix, expected = at.below, prefix+"backing.", at.BackingPath {
		if at.pathForQEMU() != expected {
			set(prefix+"driver", string(at.Format))
			set(prefix+"file.filename", at.pathForQEMU())
		}
		if at.dataFile != at.Specific.Data.DataFile {
			set(prefix+"data-file.filename", at.dataFile)
		}
	}
	if l.Format == VHD {
		// Unless it knows the image's maker, QEMU would end the disk where its
		// cylinders do, which is short of its last sectors.
		set("force_size_calc", "current_size")
	}
	return []string{"--image-opts", strings.Join(options, ",")}
}

// tool returns a run of one of QEMU's tools on the layer. It runs beside the
// layer, for the relative paths that only QEMU sees, as within a json: name.
func (l *layer) tool(ctx context.Context, name string, args ...string) *tool {
	t := newTool(ctx, name, slices.Concat(args, l.operands())...)
	// An inherited file may lie in a directory that we cannot enter.
	if _, err := os.Stat(beside(l.home, ".")); err == nil && l.home != "" {
		t.Dir = filepath.Dir(l.home)
	}
	return t
}

// query returns a run of qemu-img that answers a question about the layer in JSON.
func (l *layer) query(ctx context.Context, question ...string) *tool {
	return l.tool(ctx, "qemu-img", append(question, "--output=json")...)
}

// parts returns the files that hold the layer's data, in the disk's order, each
// with the size of its share.
func (l *layer) parts() []layer {
	if len(l.extents) > 0 {
		return l.extents
	}
	return []layer{{Filename: cmp.Or(l.dataFile, l.Filename), VirtualSize: l.VirtualSize}}
}

func fileLength(path string) (int64, error) {
	if isURL(path) {
		return 0, os.ErrNotExist
	}
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return file.Seek(0, io.SeekEnd)
}
