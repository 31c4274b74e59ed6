//go:build long

package e2e

import (
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/testbed"
)

// One host is upgraded in the middle of its nightly backups, and another stays behind.
func TestStoreServesHostsOfBothReleases(t *testing.T) {
	old := assert.Must(testbed.Release(testbed.Format2, "vhost-dedup"))
	r := newStoreRig(t)
	behind := r.anotherHost()
	r.must(r.daemon.Stop())
	r.must(behind.daemon.Stop())
	behind.daemon.Use(old)
	current := r.daemon.Use(old)
	r.cli("volume", "create", "disk", "1M")
	night := func() {
		r.cli("volume", "snapshot", "disk", "nightly")
		assert.Equal(t, "warnings", strings.Join(r.push("nightly", "--as", "disk").Warnings, " "), "")
		r.cli("volume", "delete", "nightly")
	}
	night()
	night()
	r.daemon.Use(current)
	night()
	r.expectSaid(r.output("store", "forget", "disk", "--keep-last", "2"), "Forgot disk@1.")
	behind.cli("store", "prune")
	behind.cli("store", "check", "--data")

	for range 40 {
		r.push("disk")
	}
	r.cli("store", "forget", "disk", "--keep-last", "1")
	r.cli("store", "prune")
	r.expectSaid(behind.output("volume", "pull", "disk"), "disk@43")
	assert.Equal(t, "the earlier release's next number", behind.push("disk").Number, 44)
	r.cli("store", "check", "--data")
}
