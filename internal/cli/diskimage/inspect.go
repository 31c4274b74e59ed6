package diskimage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"vhost-dedup/internal/base/fault"
)

// A layer is an image or one of its backing files, as qemu-img describes it.
type layer struct {
	Filename    string     `json:"filename"`
	Format      Format     `json:"format"`
	VirtualSize int64      `json:"virtual-size"`
	Backing     string     `json:"backing-filename"`
	Encrypted   bool       `json:"encrypted"`
	Snapshots   []struct{} `json:"snapshots"`
	Specific    struct {
		Data struct {
			DataFile  string  `json:"data-file"`
			Extents   []layer `json:"extents"`
			CID       uint32  `json:"cid"`
			ParentCID uint32  `json:"parent-cid"`
		} `json:"data"`
	} `json:"format-specific"`
}

// operands returns the arguments that name the layer to qemu-img and qemu-nbd.
func (l layer) operands() []string {
	options := fmt.Sprintf("driver=%s,file.filename=%s", l.Format, strings.ReplaceAll(l.Filename, ",", ",,"))
	if l.Format == VHD {
		// Unless it knows the image's maker, QEMU would end the disk where its
		// cylinders do, which is short of its last sectors.
		options += ",force_size_calc=current_size"
	}
	return []string{"--image-opts", options}
}

// ask returns a run of qemu-img that answers a question about the layer in JSON.
func (l layer) ask(ctx context.Context, question ...string) *tool {
	return newTool(ctx, "qemu-img", append(append(question, "--output=json"), l.operands()...)...)
}

// inspect returns the image's layers, top first, once it is sure that they may
// be read and look whole.
func inspect(ctx context.Context, file *imageFile, format Format, followBacking bool) ([]layer, error) {
	extents, err := file.checkHeader(format)
	if err != nil {
		return nil, err
	}
	if extents != nil && file.temporary {
		return nil, fault.Invalid.Errorf("it is a VMDK descriptor, whose data is in other files; unpack them all into one directory, and name the descriptor there")
	}
	if name := extents.foreignExtent(filepath.Dir(file.path)); name != "" && !followBacking {
		return nil, refuseToFollow("extent", name)
	}
	if _, err := fileLength(file.path); errors.Is(err, fs.ErrPermission) {
		return nil, fmt.Errorf("QEMU's tools must open a %s image themselves: %w", format.Name(), err)
	}
	image := layer{Filename: file.path, Format: format}
	info := image.ask(ctx, "info")
	if info.Err != nil {
		return nil, info.explain(exec.ErrNotFound)
	}
	top, err := decodeOutput[layer](info)
	layers := []layer{top}
	switch {
	case err != nil:
		return nil, fault.Damaged.Errorf("it is truncated, damaged or not %s (%w); copy it again, or name its format with --format", format.Name(), err)
	case top.Encrypted:
		return nil, fault.Invalid.Errorf("it is encrypted; decrypt it with \"qemu-img convert\" first")
	case top.Specific.Data.DataFile != "" && !followBacking:
		return nil, refuseToFollow("data file", top.Specific.Data.DataFile)
	case top.Backing != "" && file.temporary && !filepath.IsAbs(top.Backing):
		return nil, fault.Invalid.Errorf("it wants the backing file %q beside it; save it there unpacked, and if you trust it, name that with --follow-backing", top.Backing)
	case top.Backing != "" && !followBacking:
		return nil, refuseToFollow("backing file", top.Backing)
	case top.Backing != "":
		if layers, err = decodeOutput[[]layer](image.ask(ctx, "info", "--backing-chain")); err != nil {
			return nil, fault.NotFound.Errorf("a backing file is missing or unreadable (%w); put it back, or point to it with \"qemu-img rebase -u\"", err)
		}
	}
	layers[0].Filename = file.path // QEMU's spelling can include the options
	if err := layers[0].check(ctx, extents, layers[1:]); err != nil {
		return nil, err
	}
	for depth := 1; depth < len(layers); depth++ {
		if err := layers[depth].checkAsBacking(ctx, layers[depth+1:]); err != nil {
			return nil, fmt.Errorf("backing file %q: %w", layers[depth].Filename, err)
		}
	}
	return layers, nil
}

// checkHeader refuses what QEMU would misread, or refuse without giving the
// cause. It returns a VMDK's descriptor.
func (f *imageFile) checkHeader(format Format) (extents descriptor, err error) {
	switch format {
	case VMDK:
		extents, err = f.vmdkDescriptor()
	case VHD:
		_, err = f.vhdFooter()
	case VHDX:
		err = f.checkVHDX()
	case VDI:
		err = f.checkVDI()
	}
	return extents, err
}

func refuseToFollow(role, name string) error {
	return fault.Invalid.Errorf("it wants to read the %s %q; if you trust the image, add --follow-backing", role, name)
}

func truncated(name string) error {
	return fault.Damaged.Errorf("it is truncated: %q ends before its data does; copy or download it again", name)
}

func (l layer) checkAsBacking(ctx context.Context, below []layer) error {
	var extents descriptor
	if filepath.IsAbs(l.Filename) { // and not a URL
		file, err := openFile(l.Filename)
		if err != nil {
			return err
		}
		defer file.Close()
		if extents, err = file.checkHeader(l.Format); err != nil {
			return err
		}
	}
	return l.check(ctx, extents, below)
}

// check looks for lost metadata. QEMU reads what lies past the end of a file as
// zeros, so a truncated image would otherwise import without a complaint.
func (l layer) check(ctx context.Context, extents descriptor, below []layer) error {
	// QEMU checks a VHDX file's length itself, but only to the sector.
	if length, _ := fileLength(l.Filename); l.Format == VHDX && length%smallSector != 0 {
		return truncated(l.Filename)
	}
	if extents != nil {
		if err := extents.check(l.Specific.Data.Extents); err != nil {
			return err
		}
	}
	if l.Format == VMDK {
		if err := l.checkVMDKParent(below); err != nil {
			return err
		}
	}
	for _, part := range l.Specific.Data.Extents {
		flat := part.Format == "FLAT" || part.Format == "VMFS"
		if length, err := fileLength(part.Filename); flat && err == nil && length < part.VirtualSize {
			return truncated(part.Filename)
		}
	}
	// The exit status cannot serve: it also tells of leaked clusters, which do
	// no harm, and of formats that have no checks.
	report, err := decodeOutput[struct {
		Corruptions int64 `json:"corruptions"`
		CheckErrors int64 `json:"check-errors"`
	}](l.ask(ctx, "check"))
	if report.Corruptions+report.CheckErrors > 0 {
		return fault.Damaged.Errorf("%q is truncated or damaged (%w); copy it again, or see \"qemu-img check\"", l.Filename, err)
	}
	if l.Format == QCOW2 && filepath.IsAbs(l.Filename) { // and not a URL
		return checkQCOW2End(ctx, l.Filename)
	}
	return nil
}

// parts returns the files that hold the layer's data, in the disk's order, each
// with the size of its share.
func (l layer) parts() []layer {
	switch data := l.Specific.Data; {
	case len(data.Extents) > 0:
		return data.Extents
	case data.DataFile != "":
		return []layer{{Filename: data.DataFile, VirtualSize: l.VirtualSize}}
	default:
		return []layer{l}
	}
}

func fileLength(path string) (int64, error) {
	file, err := os.Open(path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return file.Seek(0, io.SeekEnd)
}
