package main

import (
	"os"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/cli/manpage"
)

// manPagesCommand is in the program because installing needs no Go.
func manPagesCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "man-pages DIR",
		Short:  "Write a man page for each command",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return manpage.WriteTree(cmd.Root(), args[0])
		},
	}
}
