package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/testkit/assert"
)

func TestSetChangesOnlyThePropertiesThatAreGiven(t *testing.T) {
	given := func(line string) (string, error) {
		var properties propertyFlags
		cmd := new(cobra.Command)
		properties.register(cmd.Flags())
		usePlainValues(cmd)
		check(t, cmd.ParseFlags(strings.Fields(line)))
		change, err := properties.given(cmd)
		return string(assert.Must(json.Marshal(change))), err
	}
	for line, want := range map[string]string{
		"--private":                 `{"private":true}`,
		"--private=no":              `{"private":false}`,
		"--iops 0":                  `{"iops":0}`,
		"--iops 010 --bandwidth 1M": `{"iops":10,"bandwidth":1048576}`,
		"--discard-granularity 32K": `{"discard_granularity":32768}`,
		"--drop-base":               `{"drop_base":true}`,
	} {
		assert.Equal(t, line, assert.Must(given(line)), want)
	}
	_, err := given("--drop-base=no")
	expectText(t, err.Error(), "nothing to set; give --private, --private=false, --iops, --bandwidth, --discard-granularity or --drop-base")
}
