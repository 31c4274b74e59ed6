package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestFailureIsJSONToo(t *testing.T) {
	t.Parallel()
	c := newCLI(t)
	c.ok("volume", "create", "a", "1M")
	for line, want := range map[string]string{
		"volume info b --json":          "not_found 3",
		"volume create a 1M --json=yes": "conflict 4",
		"volume create a --json":        "invalid 2",
		"stats --verbose --json":        "invalid 2",
		"volume craete --json":          "invalid 2",
	} {
		o := finish(t, c.command(strings.Fields(line)...))
		var printed struct {
			Failure struct {
				Kind, Message string
				ExitCode      int `json:"exit_code"`
			}
		}
		check(t, json.Unmarshal([]byte(o.stdout), &printed))
		assert.Equal(t, line, fmt.Sprintf("%s %d", printed.Failure.Kind, printed.Failure.ExitCode), want)
		assert.Equal(t, "the exit code", o.code, printed.Failure.ExitCode)
		assert.Equal(t, "standard error", o.stderr, "vhost-dedup: "+printed.Failure.Message+"\n")
	}
	c.refused(3, "no volume", "volume", "info", "b", "--json=no")
	c.refused(2, "letters, digits", "volume", "info", "--", "--json")
	c.refused(2, "neither fail nor wait", "serve", "--when-full", "pause")
}

func TestDeleteIfExists(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		c.ok("volume", "create", "b", "1M")
		c.ok("volume", "clone", "b", "d", "kept")
		c.refused(3, "no volume", "volume", "delete", "a", "b")
		done := decode[deletion](c, "volume", "delete", "--if-exists", "d", "c", "b", "a")
		assert.Equal(t, "deleted and missing", fmt.Sprint(done.Deleted, done.Missing), "[b d] [a c]")
		assert.Equal(t, "once more", c.ok("volume", "delete", "--if-exists", "b"), outcome{})
		c.expectVolumes("kept")
	})
}
