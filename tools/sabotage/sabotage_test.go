//go:build long

package sabotage

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// A sabotage replaces one piece of a file. The test must then fail.
type sabotage struct {
	name, file, remove, insert, pkg, test string
}

const (
	pool       = "./dedup"
	daemon     = "./vmtests/e2e"
	simulation = "TestPowerLoss"
)

var sabotages = []sabotage{
	// Never wrong data.
	{"disk reads unverified", "dedup/read.go", "err == nil && q.pool.Fingerprint(s.data) == s.fingerprint", "err == nil", pool, "TestDamagedBlockFailsAloneAndIsRepairedByAWrite"},
	{"borrows unverified", "cache/client.go", "found = c.fingerprint(block)", "found = fp", daemon, "TestLyingLenderIsNeverSeen"},
	{"damaged blocks shared", "dedup/duplicate.go", "case entry.flags&blockDamaged != 0:", "case false:", pool, "TestUnrepairableBlockIsNotShared"},
	{"partial writes unchecked", "dedup/write.go", "current.fingerprint != s.base", "current.refs > 1<<60", pool, "TestPartialWritesFromTwoQueuesBothLand"},
	{"shared map nodes changed in place", "dedup/maps.go", "if refs == 1 {", "if refs >= 1 {", pool, simulation},

	// A completed write survives the daemon.
	{"completion before the journal", "dedup/write.go", "err := p.writeJournalLocked(); err != nil", "err := p.failure; err != nil", daemon, "TestKillIsOnlyAPause"},
	{"requests in flight untracked", "virtio/inflight.go", "head uint16, counter uint64) {", "head uint16, counter uint64) {\nreturn", daemon, "TestKillIsOnlyAPause"},

	// A flushed write survives power loss.
	{"data never synced", "dedup/sync.go", "errData = p.device.Sync()", "", pool, simulation},
	{"journal never synced", "dedup/sync.go", "errors.Join(errData, j.file.Sync())", "errors.Join(errData)", pool, simulation},
	{"write-through ignored", "dedup/queue.go", "if r.Durable &&", "if false &&", pool, simulation},
	{"replay trusts unsynced records", "dedup/recover.go", "if r.claimsData() {", "if r == nil {", pool, simulation},
	{"freed blocks reused at once", "dedup/space.go", "s.enterLimbo(b)", "", pool, simulation},
	{"freed blocks reused a sync early", "dedup/sync.go", "p.space.leaveLimbo(j.proven,", "p.space.leaveLimbo(j.synced,", pool, "TestFlushedWriteSurvivesReuseOfTheBlockItReplaced"},
	{"pages overwritten in place", "dedup/table.go", "t.Second.set(n, t.Written.has(n) && !t.Second.has(n))", "", pool, simulation},
	{"tables never synced", "dedup/checkpoint.go", "if changed[id] {", "if changed[id] && false {", pool, simulation},
	{"checkpoint ahead of its data", "dedup/checkpoint.go", "p.syncTo(super.Replay.Position)", "p.syncTo(0)", pool, simulation},
	{"checkpoint sees later changes", "dedup/pager.go", "if f.state == frameFrozen {", "if false {", pool, simulation},
	{"failed sync retried", "dedup/sync.go", "return p.failLocked(err)\n\t}\n\tj.synced", "return err\n\t}\n\tj.synced", pool, "TestFailedSyncIsNeverRetried"},

	// Guests are untrusted.
	{"faults in guest memory fatal", "virtio/memory.go", "debug.SetPanicOnFault(true), &err)\n\treturn m.read", "debug.SetPanicOnFault(false), &err)\n\treturn m.read", daemon, "TestLenderVanishesMidBorrow"},
	{"any agent believed", "cache/agent.go", "bytes.Equal(found, proof)", "bytes.Equal(found, found)", "./cache", "TestAgentBelongsToTheGuestThatShowsItsProof"},
	{"private pages lent", "cache/client.go", "e.flags |= private", "", daemon, "TestPrivateVolumesNeitherLendNorBorrow"},

	// Memory is bounded.
	{"index without a budget", "dedup/index.go", "slots = min(slots, x.maxSlots); ", "", pool, "TestIndexForgetsOldEntriesAtItsBudget"},
	{"pages never evicted", "dedup/pager.go", "p.loaded < p.budget ||", "p.loaded < spareFrames ||", pool, "TestMetadataIsPagedWithinItsBudget"},
	{"dirty pages without a limit", "dedup/checkpoint.go", " || p.pager.pinned() > p.pager.budget*7/8", "", pool, "TestMetadataIsPagedWithinItsBudget"},
}

func TestEverySafeguardIsMissed(t *testing.T) {
	root, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range sabotages {
		t.Run(s.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-count=1", "-timeout=3m", "-run=^"+s.test+"$", s.pkg)
			// The environment also reaches the builds that tests start.
			cmd.Dir, cmd.Env = root, append(os.Environ(), "GOFLAGS="+os.Getenv("GOFLAGS")+" -overlay="+s.overlay(t, root))
			if out, _ := cmd.CombinedOutput(); !strings.Contains(string(out), "--- FAIL: "+s.test) || strings.Contains(string(out), "# vhost-dedup") {
				t.Fatalf("%s did not fail as a test:\n%.2000s", s.test, out)
			}
		})
	}
}

// overlay writes the changed file, and the table that makes the build use it.
func (s sabotage) overlay(t *testing.T, root string) string {
	t.Helper()
	original, dir := filepath.Join(root, s.file), t.TempDir()
	source, err := os.ReadFile(original)
	if n := strings.Count(string(source), s.remove); err != nil || n != 1 {
		t.Fatalf("%s has %q %d times (%v)", s.file, s.remove, n, err)
	}
	changed, table := filepath.Join(dir, "changed.go"), filepath.Join(dir, "overlay.json")
	content, err := json.Marshal(map[string]map[string]string{"Replace": {original: changed}})
	if err = errors.Join(err,
		os.WriteFile(changed, []byte(strings.Replace(string(source), s.remove, s.insert, 1)), 0o600),
		os.WriteFile(table, content, 0o600)); err != nil {
		t.Fatal(err)
	}
	return table
}
