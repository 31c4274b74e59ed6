package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
)

func addImageFlags(cmd *cobra.Command, options *diskimage.Options) {
	options.MaxSize = dedup.MaxVolumeSize
	cmd.Flags().Var(&options.Format, "format", "raw, qcow2, vmdk, vhdx, vdi or vhd (default: told from the content); raw also unpacks nothing")
	cmd.Flags().StringVar(&options.Disk, "disk", "", "the `FILE` to take from an archive (default: its only disk)")
	cmd.Flags().BoolVar(&options.FollowBacking, "follow-backing", false, "read the backing files, data files and distant extents that an image names")
	offerChoices(cmd, "format", "raw", "qcow2", "vmdk", "vhdx", "vdi", "vhd")
}

// imported is what import prints as JSON.
type imported struct {
	control.Volume
	Format   diskimage.Format `json:"format"`
	Packing  []string         `json:"packing,omitempty"`
	Disk     string           `json:"disk,omitempty"`
	Warnings []string         `json:"warnings,omitempty"`
}

// watchWith shows progress, and says where a temporary copy goes, and why.
func watchWith(progress *report.Progress, why string) diskimage.Callbacks {
	return diskimage.Callbacks{Progress: progress.Set, TempCopy: func(dir string) error {
		progress.Close()
		notef("%s, so a temporary copy goes in %q ($TMPDIR)", why, dir)
		return nil
	}}
}

const (
	needsAFile    = "this image cannot be read in place"
	standardInput = "standard input"
)

func warnAbout(path string, warnings []string) {
	for _, warning := range warnings {
		notef("warning: image %q: %s", path, warning)
	}
}

func (a *app) importCommand() *cobra.Command {
	var spec control.Spec
	var options diskimage.Options
	cmd := &cobra.Command{
		Use:   "import NAME IMAGE",
		Short: "Create a volume from a disk image",
		Long: `Create a volume from an image file or a block device, or with - from standard
input. The image may be compressed with gzip, xz, zstd or bzip2, and may be in an
OVA or tar archive. The volume appears only when it is complete.

Formats other than raw need qemu-img and qemu-nbd. If they are packed or piped,
they also need room for a temporary copy in $TMPDIR, or else in /var/tmp.

An image can name any file on this machine as its backing file, so give
--follow-backing only for images that you trust.`,
		Example: `  vhost-dedup volume import debian debian.qcow2.xz
  vhost-dedup volume import data appliance.ova --disk appliance-disk2.vmdk
  ssh old-host cat /dev/vg/web1 | vhost-dedup volume import web1 -
  vhost-dedup volume import web1 overlay.qcow2 --follow-backing`,
		RunE: func(cmd *cobra.Command, args []string) error {
			spec.Name = args[0]
			v, image, err := a.importImage(cmd.Context(), spec, args[1], options)
			if err != nil {
				return err
			}
			noteHowRead(args[1], image)
			result := imported{v, image.Format, image.Packing, image.Member, image.Warnings}
			return show(a, result, func(io.Writer, imported) error { return a.showVolume("Imported", v, nil) })
		},
	}
	addImageFlags(cmd, &options)
	addSectorSizeFlag(cmd, &options.SectorSize)
	cmd.Flags().BoolVar(&spec.Private, "private", false, privateUsage)
	return a.withOperands(a.offerJSON(cmd))
}

// importImage also returns the image, closed, for what was learnt of it.
func (a *app) importImage(ctx context.Context, spec control.Spec, path string, options diskimage.Options) (control.Volume, *diskimage.Image, error) {
	progress := report.NewProgress(os.Stderr, "Importing "+spec.Name)
	defer progress.Close()
	callbacks := watchWith(progress, needsAFile)
	options.Callbacks = diskimage.Callbacks{Progress: progress.Set, TempCopy: func(dir string) error {
		if a.seenToExist(ctx, spec.Name) {
			return fault.Conflict.Errorf("volume %q already exists; choose another name, or delete it first", spec.Name)
		}
		return callbacks.TempCopy(dir)
	}}
	image, err := diskimage.Open(ctx, path, options)
	if err != nil {
		return control.Volume{}, nil, err
	}
	defer image.Close()

	// In "export a - | import b -" on a stopped pool, each would wait for the other.
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var drainErr error
	a.whileWaiting = func() {
		if drainErr = image.Drain(ctx, watchWith(progress, "that may be the writer of this pipe")); drainErr != nil {
			giveUp()
		}
	}
	spec.Size, spec.SectorSize, spec.Image = image.Size, image.SectorSize, image.Name()
	if spec.Image == "" && path == diskimage.Standard {
		spec.Image = standardInput
	}
	var v control.Volume
	err = a.withNew(ctx, func(c control.Client) (err error) {
		defer progress.Close()
		v, err = c.Import(ctx, spec, image.Content)
		return err
	})
	return v, image, cmp.Or(drainErr, err)
}

// seenToExist spares the user a long copy for a name that is taken. If the pool is
// busy, the import itself will tell.
func (a *app) seenToExist(ctx context.Context, name string) bool {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	_, err := a.volume(ctx, name)
	return err == nil
}

func noteHowRead(path string, image *diskimage.Image) {
	source, format := fmt.Sprintf("%q", path), image.Format.Name()
	if path == diskimage.Standard {
		source = standardInput
	}
	if image.Member != "" {
		source = fmt.Sprintf("%q in %s", image.Member, source)
	}
	if len(image.Packing) > 0 {
		format += fmt.Sprintf(" (unpacked from %s)", strings.Join(image.Packing, ", "))
	}
	notef("read %s as %s, with %d-byte sectors", source, format, image.SectorSize)
	if image.Padding > 0 {
		notef("added %d zero bytes to fill the image's last sector", image.Padding)
	}
	warnAbout(path, image.Warnings)
}

func (a *app) estimateCommand() *cobra.Command {
	var options diskimage.Options
	cmd := &cobra.Command{
		Use:   "estimate IMAGE...",
		Short: "Tell how much space some images would save",
		Long: `Read disk images and tell how much a pool would store for them, and what
deduplication and compression each save. It takes all that "volume import" does,
and needs no pool. Above 12 GiB of distinct data the result is sampled.`,
		Example: "  vhost-dedup estimate images/*.qcow2",
		RunE: func(cmd *cobra.Command, args []string) error {
			progress := report.NewProgress(os.Stderr, "Reading")
			options.Callbacks = watchWith(progress, needsAFile)
			result, err := estimate.Images(cmd.Context(), args, options)
			progress.Close()
			if err != nil {
				return err
			}
			for _, skipped := range result.Skipped {
				notef("skipped %s", skipped.Reason)
			}
			for _, image := range result.Images {
				warnAbout(image.Path, image.Warnings)
			}
			return show(a, result, report.Estimate)
		},
	}
	addImageFlags(cmd, &options)
	return a.withOperands(a.offerJSON(cmd))
}
