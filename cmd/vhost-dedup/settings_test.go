package main

import (
	"regexp"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"vhost-dedup/internal/store"
	"vhost-dedup/internal/testkit/assert"
)

func eachFlag(cmd *cobra.Command, visit func(*cobra.Command, *pflag.Flag)) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) { visit(cmd, flag) })
	for _, child := range cmd.Commands() {
		eachFlag(child, visit)
	}
}

// Whatever reads 10 as a number must read 010 as the same one, from a flag or a variable.
func TestLeadingZerosNeverMeanOctal(t *testing.T) {
	integer, integers := regexp.MustCompile(`^u?int\d*$`), 0
	eachFlag(new(app).rootCommand(), func(cmd *cobra.Command, flag *pflag.Flag) {
		name := cmd.CommandPath() + " --" + flag.Name
		read := func(text string) string {
			if flag.Value.Set(text) != nil {
				return "refused"
			}
			return flag.Value.String()
		}
		for _, plain := range []string{"10", "9", "512", "10M", "10s"} {
			want := read(plain)
			if _, isList := flag.Value.(pflag.SliceValue); isList || want == "refused" || read("0"+plain) == "0"+plain {
				continue // it is text
			}
			assert.Equal(t, name+" 0"+plain, read("0"+plain), want)
			t.Setenv(variableFor(flag.Name), "00"+plain)
			read("1")
			check(t, readEnvironment(cmd, nil))
			assert.Equal(t, name+" from its variable", flag.Value.String(), want)
			t.Setenv(variableFor(flag.Name), "")
		}
		if integer.MatchString(flag.Value.Type()) {
			integers++
			for text, want := range map[string]string{"0": "0", "00": "0", "100": "100", "0_10": "10", "0x10": "16", "0o10": "8", "1_0": "10", "1.0": "refused"} {
				assert.Equal(t, name+" "+text, read(text), want)
			}
		}
	})
	assert.True(t, "the walk reaches the flags that count", integers >= 7)

	assert.Equal(t, "a size as an operand", assert.Must(parseVolumeSize("010M")), 10*mib)
	assert.Equal(t, "a version as an operand", assert.Must(store.ParseRef("web@010")).Number, 10)
}
