package e2e

import (
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

// It would read old content, and report success.
func TestNoNBDClientJoinsAnotherOnAStaleCopy(t *testing.T) {
	a, b, v := twoHosts(t)
	a.quit(v)
	a.nbd("disk")
	b.cli("volume", "take-over", "disk", "--force")
	a.expectNoNBD("disk", "stale")
}

// That client would go on with its filesystems mounted, on what another guest has made of them.
func TestMigrationBringsNoVolumeToAnNBDClientThatWaits(t *testing.T) {
	a, b, v := twoHosts(t)
	a.quit(v)
	a.nbd("disk")
	a.must(a.daemon.Kill())
	b.cli("volume", "take-over", "disk", "--force")
	a.must(a.daemon.Start(t.Context()))
	source := b.attach("disk", v.Blocks, frontend.Options{})
	b.scribble(source)

	target := a.incoming("disk")
	b.startLogging(source)
	b.must(source.Pause())
	load(target, source)
	a.refuses(target.Disk, "an NBD client")
	a.expectNoNBD("disk", "stale")
	assert.True(t, "the copy stays stale", a.volume("disk").Stale)
	b.insist(source)
	b.must(source.Verify())
}
