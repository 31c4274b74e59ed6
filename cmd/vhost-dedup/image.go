package main

import (
	"io"
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/cli/estimate"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
)

func addImageFlags(cmd *cobra.Command, options *diskimage.Options) {
	cmd.Flags().Var(&options.Format, "format", "raw, qcow2, vmdk, vhdx, vdi or vhd (default: told from the content)")
	cmd.Flags().BoolVar(&options.FollowBacking, "follow-backing", false, "read the backing files, data files and distant extents that an image names")
	offerChoices(cmd, "format", "raw", "qcow2", "vmdk", "vhdx", "vdi", "vhd")
}

// imported is what import prints as JSON.
type imported struct {
	control.Volume
	Format   diskimage.Format `json:"format"`
	Warnings []string         `json:"warnings,omitempty"`
}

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
		Long: `Create a volume from an image file or a block device, or with - from the one that
standard input is redirected from. The volume appears only when it is complete.
Formats other than raw need qemu-img and qemu-nbd.

An image can name any file on this machine as its backing file, so give
--follow-backing only for images that you trust.`,
		Example: `  vhost-dedup volume import debian debian.qcow2
  vhost-dedup volume import web1 overlay.qcow2 --follow-backing`,
		RunE: func(cmd *cobra.Command, args []string) error {
			image, err := diskimage.Open(cmd.Context(), args[1], options)
			if err != nil {
				return err
			}
			defer image.Close()
			spec.Name, spec.Size, spec.SectorSize = args[0], image.Size, image.SectorSize
			progress := report.NewProgress(os.Stderr, "Importing "+spec.Name)
			v, err := askPool(cmd.Context(), a, true, func(s control.Service) (control.Volume, error) {
				defer progress.Close()
				return s.Import(cmd.Context(), spec, func(sink extent.Sink) error { return image.Content(progress.Track(sink, image.Size)) })
			})
			if err != nil {
				return err
			}
			notef("read %q as %s, with %d-byte sectors", args[1], image.Format.Name(), image.SectorSize)
			if image.Padding > 0 {
				notef("added %d zero bytes to fill the image's last sector", image.Padding)
			}
			warnAbout(args[1], image.Warnings)
			return show(a, imported{v, image.Format, image.Warnings}, func(io.Writer, imported) error { return a.showVolume("Imported", v, nil) })
		},
	}
	addImageFlags(cmd, &options)
	addSectorSizeFlag(cmd, &options.SectorSize)
	cmd.Flags().BoolVar(&spec.Private, "private", false, privateUsage)
	return a.withOperands(a.offerJSON(cmd))
}

func (a *app) exportCommand() *cobra.Command {
	options := diskimage.OutputOptions{Guard: a.refuseOwnFile}
	cmd := &cobra.Command{
		Use:   "export VOLUME FILE",
		Short: "Write a volume to a disk image",
		Long: `Write a volume to a sparse image file, which appears only when it is complete.
If FILE is - or a pipe, write the whole raw disk to it as a stream.
A volume in use is exported as it was when the command began.`,
		Example: `  vhost-dedup volume export web1 web1.img
  vhost-dedup volume export web1 web1.qcow2
  vhost-dedup volume export web1 - > web1.raw`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name, path := cmd.Context(), args[0], args[1]
			// The file is made and committed outside the calls to the pool, in
			// which root may be acting as the pool's owner.
			v, err := ask(ctx, a, func(s control.Service) (control.Volume, error) { return s.Volume(ctx, name) })
			if err != nil {
				return err
			}
			output, err := diskimage.Create(ctx, path, v.Size, options)
			if err != nil {
				return err
			}
			defer output.Discard()
			progress := report.NewProgress(os.Stderr, "Exporting "+name)
			defer progress.Close()
			err = a.with(ctx, func(s control.Service) error { return s.Export(ctx, name, progress.Track(output.Write, v.Size)) })
			if err != nil {
				return err
			}
			return output.Commit()
		},
	}
	cmd.Flags().Var(&options.Format, "format", "raw or qcow2 (default: qcow2 if the name of FILE says so)")
	cmd.Flags().BoolVar(&options.Replace, "force", false, "replace FILE if it exists")
	offerChoices(cmd, "format", "raw", "qcow2")
	return a.withOperands(cmd)
}

func (a *app) estimateCommand() *cobra.Command {
	var options diskimage.Options
	cmd := &cobra.Command{
		Use:   "estimate IMAGE...",
		Short: "Tell how much space some images would save",
		Long: `Read disk images and tell how much a pool would store for them, and what
deduplication and compression each save. This needs no pool and writes nothing.
Above 12 GiB of distinct data the result is sampled.`,
		Example: "  vhost-dedup estimate images/*.qcow2",
		RunE: func(cmd *cobra.Command, args []string) error {
			progress := report.NewProgress(os.Stderr, "Reading")
			result, err := estimate.Images(cmd.Context(), args, options, progress.Set)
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
