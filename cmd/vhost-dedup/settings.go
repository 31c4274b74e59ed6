package main

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const variablePrefix = "VHOST_DEDUP_"

func variableFor(flag string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// readEnvironment gives each of cmd's own flags that was not on the command
// line the value of its variable.
func readEnvironment(cmd *cobra.Command, _ []string) (err error) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		value := os.Getenv(variableFor(flag.Name))
		if value == "" || flag.Changed || err != nil {
			return
		}
		if setErr := flag.Value.Set(value); setErr != nil {
			err = usageErrorf(cmd, "%s=%q: %v", variableFor(flag.Name), value, setErr)
		}
	})
	return err
}

// strayVariables returns a warning for each variable of ours that no command
// reads. It is not an error, or an old slip in the service's settings would
// leave guests without disks at the next upgrade.
func strayVariables(root *cobra.Command) (warnings []string) {
	// Cobra finds near misses only among commands, so each variable poses as one.
	known := &cobra.Command{SuggestionsMinimumDistance: 2}
	add := func(flag *pflag.Flag) {
		known.AddCommand(&cobra.Command{Use: variableFor(flag.Name), Run: func(*cobra.Command, []string) {}})
	}
	root.PersistentFlags().VisitAll(add)
	add(&pflag.Flag{Name: storeFlag})
	add(&pflag.Flag{Name: keyFileFlag})
	if serve, _, err := root.Find([]string{"serve"}); err == nil {
		serve.LocalFlags().VisitAll(add)
	}
	for _, setting := range os.Environ() {
		name, _, _ := strings.Cut(setting, "=")
		if !strings.HasPrefix(strings.ToUpper(name), variablePrefix) ||
			slices.ContainsFunc(known.Commands(), func(c *cobra.Command) bool { return c.Use == name }) {
			continue
		}
		warning := fmt.Sprintf("ignoring %+q, which is not a setting", name)
		if near := known.SuggestionsFor(name); len(near) > 0 {
			warning += fmt.Sprintf("; did you mean %s?", near[0])
		}
		warnings = append(warnings, warning)
	}
	return warnings
}

// noteStrayVariables is for the commands that keep no log to warn in.
func noteStrayVariables(cmd *cobra.Command, _ []string) {
	if cmd.Flags().Lookup("log-level") == nil && !cmd.Hidden {
		for _, warning := range strayVariables(cmd.Root()) {
			notef("%s", warning)
		}
	}
}

// wanted says, for each of pflag's own types, what a value must be.
var wanted = map[string]string{
	"bool":     "give yes or no",
	"duration": "give a number and a unit, such as 500ms, 10s or 1m",
	"int":      "give a whole number",
	"int32":    "give a whole number from -2147483648 to 2147483647",
	"int64":    "give a whole number",
	"uint":     "give a whole number from 0 on",
	"uint8":    "give a number from 0 to 255",
	"uint16":   "give a number from 0 to 65535",
	"uint32":   "give a number from 0 to 4294967295",
	"uint64":   "give a whole number from 0 on",
}

// usePlainValues makes the flags of cmd and of those under it take yes, no, on
// and off, read 010 as ten, and refuse a value in words that need no knowledge of Go.
func usePlainValues(cmd *cobra.Command) {
	makePlain := func(flag *pflag.Flag) {
		switch kind := flag.Value.Type(); {
		case kind == "bool":
			flag.Value = yesOrNo{plainValue{flag.Value}}
		case wanted[kind] != "":
			flag.Value = plainValue{flag.Value}
		}
	}
	cmd.Flags().VisitAll(makePlain)
	cmd.PersistentFlags().VisitAll(makePlain)
	for _, child := range cmd.Commands() {
		usePlainValues(child)
	}
}

// leadingZeros are what pflag takes for the mark of octal. A base that is spelled
// out, as in 0x10, does not match.
var leadingZeros = regexp.MustCompile(`^([+-]?)(?:0_?)+(\d)`)

type plainValue struct{ pflag.Value }

func (v plainValue) Set(text string) error {
	if v.Value.Set(leadingZeros.ReplaceAllString(text, "$1$2")) != nil {
		return errors.New(wanted[v.Type()])
	}
	return nil
}

// switchWords are the ways to say on and off, in lower case.
var switchWords = map[string]bool{
	"on": true, "yes": true, "y": true, "true": true, "t": true, "1": true,
	"off": false, "no": false, "n": false, "false": false, "f": false, "0": false,
}

type yesOrNo struct{ plainValue }

func (v yesOrNo) Set(text string) error {
	if on, known := switchWords[strings.ToLower(text)]; known {
		text = strconv.FormatBool(on)
	}
	return v.plainValue.Set(text)
}

// IsBoolFlag keeps the help text as it is for pflag's own.
func (yesOrNo) IsBoolFlag() bool { return true }
