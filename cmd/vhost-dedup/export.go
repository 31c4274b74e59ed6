package main

import (
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/diskimage"
	"vhost-dedup/internal/cli/report"
	"vhost-dedup/internal/control"
)

func (a *app) exportCommand() *cobra.Command {
	options := diskimage.OutputOptions{Guard: a.refuseOwnFile}
	cmd := &cobra.Command{
		Use:   "export VOLUME FILE",
		Short: "Write a volume to a disk image",
		Long: `Write a volume to a sparse image file, which appears only when it is complete.
A name that ends in .zst, .gz, .xz or .bz2 is compressed; the first is fastest.
If FILE is -, a pipe or a block device, write the whole raw disk to it.
A volume in use is exported as it was when the command began.`,
		Example: `  vhost-dedup volume export web1 web1.img
  vhost-dedup volume export web1 web1.qcow2
  vhost-dedup volume export web1 web1.raw.zst
  vhost-dedup volume export web1 /dev/vg/web1 --force
  vhost-dedup volume export web1 - > web1.raw`,
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name, path := cmd.Context(), args[0], args[1]
			// The file is made and committed outside the calls to the pool, in
			// which root may be acting as the pool's owner.
			v, err := ask(ctx, a, func(s control.Service) (control.Volume, error) { return s.Volume(ctx, name) })
			if err != nil {
				return err
			}
			progress := report.NewProgress(os.Stderr, "Exporting "+name)
			defer progress.Close()
			options.DataBytes, options.Watcher = v.MappedBlocks*control.BlockSize, watchWith(progress, needsAFile)
			output, err := diskimage.Create(ctx, path, v.Size, options)
			if err != nil {
				return err
			}
			defer output.Discard()
			err = a.with(ctx, func(s control.Service) error { return s.Export(ctx, name, output.Write) })
			if err != nil {
				return err
			}
			return output.Commit()
		},
	}
	cmd.Flags().Var(&options.Format, "format", "raw or qcow2 (default: qcow2 if the name of FILE says so)")
	cmd.Flags().BoolVar(&options.Replace, "force", false, "replace FILE if it exists, or overwrite a device that is not blank")
	offerChoices(cmd, "format", "raw", "qcow2")
	return a.withOperands(cmd)
}
