package main

import (
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/size"
)

func (a *app) exportCommand() *cobra.Command {
	options := diskimage.OutputOptions{Guard: a.refuseOwnFile}
	var salvage bool
	cmd := &cobra.Command{
		Use:   "export VOLUME FILE",
		Short: "Write a volume to a disk image",
		Long: `Write a volume to a sparse image file, which appears only when it is complete.
A name that ends in .zst, .gz, .xz or .bz2 is compressed; the first is fastest.
If FILE is -, a pipe or a block device, write the whole raw disk to it.
A volume in use is exported as it was when the command began.

With --salvage it goes on past damage in the pool or in a lazy volume's store, and
names the ranges that are lost. The image has zeros there, and the exit code is 6.`,
		Example: `  vhost-dedup volume export web1 web1.img
  vhost-dedup volume export web1 web1.qcow2
  vhost-dedup volume export web1 web1.raw.zst
  vhost-dedup volume export web1 /dev/vg/web1 --force
  vhost-dedup volume export web1 - > web1.raw`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name, path := cmd.Context(), args[0], args[1]
			// The file is made and committed outside the calls to the pool, in
			// which root may be acting as the pool's owner.
			v, err := a.volume(ctx, name)
			if err != nil {
				return err
			}
			progress := report.NewProgress(os.Stderr, "Exporting "+name)
			defer progress.Close()
			options.DataBytes, options.Callbacks = v.MappedBlocks*control.BlockSize, watchWith(progress, needsAFile)
			output, err := diskimage.Create(ctx, path, v.Size, options)
			if err != nil {
				return err
			}
			defer output.Discard()
			sink := expectSize(v, output.Write)
			var loss control.Loss
			err = a.with(ctx, func(c control.Client) (err error) {
				if !salvage {
					return c.Export(ctx, name, sink)
				}
				loss, err = c.Salvage(ctx, name, sink)
				return err
			})
			if err != nil {
				return err
			}
			// An image with zeros for lost data must not appear before they are named.
			progress.Close()
			if err := report.Loss(os.Stderr, loss); err != nil {
				return err
			}
			if err := output.Commit(); err != nil || loss.LostBytes == 0 {
				return err
			}
			return fault.Damaged.Errorf("the image is written, but %s of volume %q could not be read; it has zeros in the named ranges", size.Format(loss.LostBytes), name)
		},
	}
	cmd.Flags().Var(&options.Format, "format", "raw or qcow2 (default: qcow2 if the name of FILE says so)")
	cmd.Flags().BoolVar(&options.Replace, "force", false, "replace FILE if it exists, or overwrite a device that is not blank")
	cmd.Flags().BoolVar(&salvage, "salvage", false, "go on past blocks that cannot be read, write zeros for them, and name the ranges")
	offerChoices(cmd, "format", "raw", "qcow2")
	return a.withOperands(cmd)
}

// expectSize fails an export that ends elsewhere than v did when the image was made
// for it, which may be long before if a pipe had no reader.
func expectSize(v control.Volume, sink extent.Sink) extent.Sink {
	return func(offset int64, data []byte) error {
		switch {
		case len(data) > 0:
			return sink(offset, data)
		case offset != v.Size:
			return fault.Conflict.Errorf("volume %q was resized or replaced as the export began; try again", v.Name)
		}
		return nil
	}
}
