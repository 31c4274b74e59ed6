package main

import (
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

func TestMigrationHasItsPlainAndItsReleasedNames(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		c.withStore()
		for _, command := range []string{"end-migration", "stay"} {
			c.ok("volume", "create", command, "1M")
			expectText(t, c.ok("volume", "send", command, "--json").stdout, `"travels_as": "`+command, `"migrates_as": "`+command)
			expectText(t, c.ok("volume", "list").stdout, ",migratable")
			assert.Equal(t, "its state after "+command, decode[[]control.MigrationEnded](c, "volume", command, command)[0].MigrationState, control.MigrationState{})
		}
	})
}
