//go:build long

package vmtests

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/guest"
)

func TestGuestfishRecipesOfTheGuide(t *testing.T) {
	t.Parallel()
	first, second := newRig(t), newRig(t)
	disk := assert.Must(guest.HypervisorDisk(t.Context()))
	store := []string{"VHOST_DEDUP_STORE=" + first.bed.Path("store"), "VHOST_DEDUP_STORE_KEY_FILE=" + first.bed.Path("key")}
	env := slices.Concat(store, assert.Must(guest.LibguestfsEnv(t.Context(), first.bed.Dir)))
	follow := func(s shell, heading string) {
		s.sh(strings.ReplaceAll(recipe(t, "nbd.md", heading), "/run/vhost-dedup", s.daemon.RunPath("")))
	}

	first.cli("volume", "import", "debian", disk)
	s := first.shell(env...)
	follow(s, "Customise an image")
	s.sh("vhost-dedup store init; vhost-dedup volume clone golden web1; vhost-dedup volume push web1")

	s = second.shell(env...)
	follow(s, "Copy one file out of a backup")
	assert.Equal(t, "the file", s.sh("cat motd"), "Welcome")
	var pushed, pulled control.Stats
	check(t, json.Unmarshal([]byte(first.cli("stats", "--json")), &pushed))
	check(t, json.Unmarshal([]byte(second.cli("stats", "--json")), &pulled))
	t.Logf("the disk has %d MiB of data, and its backup %d MiB, of which %.1f were fetched",
		pushed.Volumes[0].MappedBlocks*blockSize/mib, pushed.StoreBytesSent/mib, float64(pulled.StoreBytesReceived)/mib)
	assert.True(t, "under a tenth is fetched", pulled.StoreBytesReceived < pushed.StoreBytesSent/10)
}
