package report

import (
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
)

func TestDetailsSayWhereAMigratableVolumeIs(t *testing.T) {
	for words, state := range map[string]control.MigrationState{
		"read-write,migratable":                    {MigratesAs: "a"},
		`run "volume send" again`:                  {MigratesAs: "a"},
		"is on this host, and is migratable as":    {MigratesAs: "a", Sent: time.Unix(1, 0)},
		`is on "\x1b"; this copy is stale`:         {MigratesAs: "a", Owner: "\x1b", Stale: true},
		"another host and is no longer migratable": {MigratesAs: "a", Stale: true, Ended: true},
		`"volume end-migration --force"`:           {MigratesAs: "a", Stale: true, PoolCopied: true},
	} {
		var out strings.Builder
		assert.OK(t, Details(&out, control.Details{Volume: control.Volume{MigrationState: state}}))
		if !strings.Contains(out.String(), words) {
			t.Errorf("%q is missing from:\n%s", words, &out)
		}
	}
}
