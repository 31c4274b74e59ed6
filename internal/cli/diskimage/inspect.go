package diskimage

import (
	"context"
	"io"
	"os"
	"os/exec"

	"vhost-dedup/internal/base/fault"
)

// A layer is an image or one of its backing files, as qemu-img describes it.
type layer struct {
	Filename    string `json:"filename"`
	Format      Format `json:"format"`
	VirtualSize int64  `json:"virtual-size"`
	Backing     string `json:"backing-filename"`
	Encrypted   bool   `json:"encrypted"`
	Specific    struct {
		Data struct {
			DataFile string  `json:"data-file"`
			Extents  []layer `json:"extents"`
		} `json:"data"`
	} `json:"format-specific"`
}

// inspect returns the image's layers, top first, once it is sure that they may
// be read and look whole.
func inspect(ctx context.Context, file *os.File, format Format, followBacking bool) ([]layer, error) {
	if format == VMDK && !followBacking {
		name, err := foreignExtent(file)
		if err != nil {
			return nil, err
		}
		if name != "" {
			return nil, refuseToFollow("extent", name)
		}
	}
	info := newTool(ctx, "qemu-img", "info", "--output=json", "-f", string(format), file.Name())
	if info.Err != nil {
		return nil, info.explain(exec.ErrNotFound)
	}
	top, err := decodeOutput[layer](info)
	layers := []layer{top}
	switch {
	case err != nil:
		return nil, fault.Damaged.Errorf("it is truncated, damaged or not %s (%w); copy it again, or name its format with --format", format, err)
	case top.Encrypted:
		return nil, fault.Invalid.Errorf("it is encrypted; decrypt it with \"qemu-img convert\" first")
	case top.Specific.Data.DataFile != "" && !followBacking:
		return nil, refuseToFollow("data file", top.Specific.Data.DataFile)
	case top.Backing != "" && !followBacking:
		return nil, refuseToFollow("backing file", top.Backing)
	case top.Backing != "":
		chain := newTool(ctx, "qemu-img", "info", "--output=json", "--backing-chain", "-f", string(format), file.Name())
		if layers, err = decodeOutput[[]layer](chain); err != nil {
			return nil, fault.NotFound.Errorf("a backing file is missing or unreadable (%w); put it back, or point to it with \"qemu-img rebase -u\"", err)
		}
	}
	for _, layer := range layers {
		if err := layer.check(ctx); err != nil {
			return nil, err
		}
	}
	return layers, nil
}

func refuseToFollow(role, name string) error {
	return fault.Invalid.Errorf("it wants to read the %s %q; if you trust the image, add --follow-backing", role, name)
}

func truncated(name string) error {
	return fault.Damaged.Errorf("it is truncated: %q ends before its data does; copy or download it again", name)
}

// check looks for lost metadata. QEMU reads what lies past the end of a file as
// zeros, so a truncated image would otherwise import without a complaint.
func (l layer) check(ctx context.Context) error {
	// QEMU checks a VHDX file's length itself, but only to the sector.
	if length, _ := fileLength(l.Filename); l.Format == VHDX && length%sectorSize != 0 {
		return truncated(l.Filename)
	}
	for _, part := range l.Specific.Data.Extents {
		flat := part.Format == "FLAT" || part.Format == "VMFS"
		if length, known := fileLength(part.Filename); flat && known && length < part.VirtualSize {
			return truncated(part.Filename)
		}
	}
	// The exit status cannot serve: it also tells of leaked clusters, which do
	// no harm, and of formats that have no checks.
	report, err := decodeOutput[struct {
		Corruptions int64 `json:"corruptions"`
		CheckErrors int64 `json:"check-errors"`
	}](newTool(ctx, "qemu-img", "check", "--output=json", "-f", string(l.Format), l.Filename))
	if report.Corruptions+report.CheckErrors > 0 {
		return fault.Damaged.Errorf("%q is truncated or damaged (%w); copy it again, or see \"qemu-img check\"", l.Filename, err)
	}
	return nil
}

// dataFile returns the one file that holds the layer's data, if there is one.
func (l layer) dataFile() (string, bool) {
	switch data := l.Specific.Data; {
	case l.Format == Raw || data.DataFile != "" || len(data.Extents) > 1:
		return "", false
	case len(data.Extents) == 1:
		return data.Extents[0].Filename, true
	default:
		return l.Filename, true
	}
}

func fileLength(path string) (length int64, known bool) {
	file, err := os.Open(path)
	if err != nil {
		return 0, false
	}
	defer file.Close()
	length, err = file.Seek(0, io.SeekEnd)
	return length, err == nil
}
