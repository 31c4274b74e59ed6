package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/base/version"
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon"
)

// app holds the flags that many commands share.
type app struct {
	poolFlag string
	json     bool
	printed  bool // a document of JSON

	storeFlag, keyFileFlag string

	whileWaiting func() // if set, runs once another process has kept the pool for long
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := commandGroup(&cobra.Command{
		Use:   "vhost-dedup",
		Short: "Deduplicated disks for virtual machines, with one cache across guests",
		Long: `vhost-dedup serves deduplicated disks to virtual machines over vhost-user-blk,
and answers a guest's reads from pages that any guest already caches.

Exit codes: 0 success, 1 failure, 2 bad input, 3 not found, 4 taken or in use,
5 out of space, 6 damaged data, 130 interrupted.`,
		Example: `  vhost-dedup serve &
  vhost-dedup volume import debian debian.qcow2
  vhost-dedup volume clone debian web1
  qemu-system-x86_64 -accel kvm $(vhost-dedup qemu-args web1)`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,

		PersistentPreRun: noteStrayVariables,
	},
		a.serveCommand(), a.volumeCommand(), a.storeCommand(), a.qemuArgsCommand(), a.attachCommand(), a.detachCommand(),
		a.bridgeCommand(), a.statsCommand(), a.topCommand(), a.compactCommand(), a.scrubCommand(), a.moveDataCommand(),
		a.checkCommand(), a.estimateCommand(), thawerCommand())
	root.PersistentFlags().StringVar(&a.poolFlag, "pool", os.Getenv(variableFor("pool")),
		"the pool's `DIR` [$VHOST_DEDUP_POOL] (default ~/.local/state/vhost-dedup; for root, the service's)")
	root.PersistentFlags().Lookup("pool").DefValue = ""
	cobra.CheckErr(root.MarkPersistentFlagDirname("pool"))
	root.AddCommand(manPagesCommand())
	root.SetFlagErrorFunc(explainFlagError)
	root.InitDefaultCompletionCmd()
	if completion, _, err := root.Find([]string{"completion"}); err == nil {
		commandGroup(completion).Example = "  source <(vhost-dedup completion bash)"
	}
	usePlainValues(root)
	return root
}

func usageErrorf(cmd *cobra.Command, format string, args ...any) error {
	return fault.Invalid.Errorf("%s; see \"%s --help\"", fmt.Sprintf(format, args...), cmd.CommandPath())
}

var negativeNumber = regexp.MustCompile(`^unknown shorthand flag: '\d' in (.*)`)

func explainFlagError(cmd *cobra.Command, err error) error {
	if match := negativeNumber.FindStringSubmatch(err.Error()); match != nil {
		return usageErrorf(cmd, "%s is neither a flag nor a size, which cannot be negative", match[1])
	}
	return usageErrorf(cmd, "%v", err)
}

// commandGroup makes cmd the parent of children. Left to itself, cobra would
// answer a mistyped child with the help text and exit code 0.
func commandGroup(cmd *cobra.Command, children ...*cobra.Command) *cobra.Command {
	cmd.AddCommand(children...)
	cmd.SuggestionsMinimumDistance = 2
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fault.Invalid.Errorf("there is no command %q; did you mean %q?", args[0], near[0])
		}
		return usageErrorf(cmd, "there is no command %q", args[0])
	}
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
	return cmd
}

// withOperands checks and completes cmd's arguments as its Use line spells them.
// VOLUME and SNAPSHOT are existing volumes, NAME a new one, [X] is optional, and
// X... repeats, as does [X Y]... in pairs.
func (a *app) withOperands(cmd *cobra.Command) *cobra.Command {
	spelled := strings.Fields(cmd.Use)[1:]
	required := slices.IndexFunc(spelled, func(word string) bool { return strings.HasPrefix(word, "[") })
	if required < 0 {
		required = len(spelled)
	}
	repeated := 0 // the last operands
	if strings.HasSuffix(cmd.Use, "...") {
		repeated = max(len(spelled)-required, 1)
	}
	operand := func(i int) string {
		for repeated > 0 && i >= len(spelled) {
			i -= repeated
		}
		if i >= len(spelled) {
			return ""
		}
		return strings.Trim(spelled[i], "[].")
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) < required {
			return usageErrorf(cmd, "missing %s", strings.Join(spelled[len(args):required], " "))
		}
		if repeated > 1 && (len(args)-required)%repeated != 0 {
			return usageErrorf(cmd, "missing %s after %q", operand(len(args)), args[len(args)-1])
		}
		for i, arg := range args {
			switch operand(i) {
			case "":
				return usageErrorf(cmd, "unexpected argument %q", arg)
			case "VOLUME", "SNAPSHOT", "NAME":
				if err := daemon.CheckName(arg); err != nil {
					return err
				}
			}
		}
		return nil
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		switch operand(len(args)) {
		case "VOLUME", "SNAPSHOT":
			return a.volumeNames(cmd.Context()), cobra.ShellCompDirectiveNoFileComp
		case "IMAGE", "FILE", "PATH":
			return nil, cobra.ShellCompDirectiveDefault
		default:
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
	}
	return cmd
}

// volumeNames is for completion, where no answer is better than a late one.
func (a *app) volumeNames(ctx context.Context) (names []string) {
	ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	volumes, _ := ask(ctx, a.with, control.ListVolumes, "", control.None{})
	for _, v := range volumes {
		names = append(names, v.Name)
	}
	return names
}

func offerChoices(cmd *cobra.Command, flag string, choices ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(choices, cobra.ShellCompDirectiveNoFileComp)))
}

func (a *app) offerJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().BoolVar(&a.json, "json", false, "print JSON")
	return cmd
}

// show prints data as JSON if that was asked for, and otherwise as text.
func show[T any](a *app, data T, text func(io.Writer, T) error) error {
	if !a.json {
		return text(os.Stdout, data)
	}
	return a.printJSON(data)
}

func (a *app) printJSON(data any) error {
	a.printed = true
	encoder := json.NewEncoder(os.Stdout)
	encoder.SetIndent("", "  ")
	return encoder.Encode(data)
}
