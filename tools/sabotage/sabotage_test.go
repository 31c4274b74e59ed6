package sabotage

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// A sabotage replaces one piece of a file. The test must then fail.
type sabotage struct {
	name, file, remove, insert, pkg, test string
}

const (
	pool       = "./dedup"
	parts      = "dedup/internal/"
	images     = "internal/cli/diskimage"
	daemon     = "./vmtests/e2e"
	simulation = "TestPowerLoss"
)

var sabotages = []sabotage{
	// Never wrong data.
	{"disk reads unverified", parts + "ioqueue/bytes.go", "s.intact = fps[i] == s.fingerprint", "s.intact = fps[i] == fps[i]", pool, "TestDamagedBlockFailsAloneAndIsRepairedByAWrite"},
	{"failed shared read handed on", parts + "ioqueue/sharedreads.go", "s.releaseFollowers(toLookUp)", "s.releaseFollowers(toDeliverShared)", pool, "TestFailedSharedReadGivesItsFollowersNothing"},
	{"host cache unverified", parts + "blockstore/cache.go", "if !s.decode(b.Data, stored[:at.Length()], b.Stored.Fingerprint) {", "if false {", pool, "TestStalePageOfTheHostCacheIsNeverSeen"},
	{"read-ahead unverified", parts + "blockstore/windows.go", "!s.decode(b.Data, at.In(data, w.lo), b.Stored.Fingerprint)", "copy(b.Data, at.In(data, w.lo)) == 0", pool, "TestBadSectorInAWindowFailsOnlyItsOwnReaders"},
	{"blocks moved unverified", parts + "blockstore/read.go", "errBlock = core.ErrChecksum", "", pool, "TestDamagedBlockIsNeverMoved"},
	{"changed blocks moved", parts + "ledger/tx.go", " && now.Location == b.Location && now.Fingerprint == b.Fingerprint", "", pool, "TestBlockThatChangesWhileItIsCompactedKeepsItsNewContent"},
	{"repair hashes a place that was left", parts + "check/blocks.go", "known || err != nil {", "known && err != nil {", pool, "TestRepairFollowsBlocksThatMovedSinceTheCheckpoint"},
	{"compactor takes the reserve", parts + "compact/batch.go", "growth <= free", "growth >= free-free", pool, "TestCompactorLeavesTheReserveAlone"},
	{"pack reused while it is committed", parts + "space/packs.go", "case at.Packed() && s.pins[b] != 0:", "case false:", "./" + parts + "space", "TestPlaceOfAPackIsNotReusedWhileItIsCommitted"},
	{"scrub repairs with a lie", parts + "scrub/data.go", "r.Borrow(b.Fingerprint, content) && r.holds(content, b)", "r.Borrow(b.Fingerprint, content)", pool, "TestScrubRepairsFromMemoryAndNamesTheRest"},
	{"scrub repairs with colliding content", parts + "scrub/data.go", "b.Flags&blocks.Collides != 0", "false", pool, "TestScrubTakesNoCopyOfABlockWhoseFingerprintProvesNothing"},
	{"scrub blames blocks for a lost disk", parts + "blockstore/damage.go", "if core.ReadFailed(failure) {", "if false {", pool, "TestScrubBlamesNoBlockForADiskThatIsGone"},
	{"scrub mends a page that has been replaced", parts + "pager/verify.go", "v != f.version {", "v.offset < 0 {", pool, "TestScrubTakesNoChangeForDamage"},
	{"rollback takes no reference", parts + "ledger/volumes.go", "tx.Maps.Share(source.Root.Node)", "", pool, "TestRollbackKeepsTheVolumeAndFreesWhatItHeld"},
	{"damaged blocks shared", parts + "blocks/find.go", " && e.Flags&Damaged == 0 {", " {", "./" + parts + "blocks", "TestMovedBlockKeepsItsIDAndFreesItsPlace"},
	{"partial writes unchecked", parts + "ioqueue/write.go", "current.Fingerprint != s.base", "current.ID > 1<<60", pool, "TestPartialWritesFromTwoQueuesBothLand"},
	{"size and deletion unchecked after the write", parts + "ioqueue/write.go", "state.Permit(true, s.request.end())); err != nil", "state.Permit(true, s.request.end())); err != nil && s.Place == 0", pool, "TestWriteUnderWayMeetsAShrinkOrADeletion"},
	{"shared map nodes changed in place", parts + "maps/maps.go", "m.heldRefs(from) == 1", "m.heldRefs(from) >= 1", pool, simulation},
	{"stale pages believed", parts + "pager/table.go", "if p.generation() != v.generation {", "if false {", pool, "TestDroppedPageIsAnErrorNotAnotherVolumesData"},
	{"stale pages of a window believed", parts + "pager/table.go", " && p.generation() == v.generation", "", pool, "TestDroppedPageIsAnErrorNotAnotherVolumesData"},
	{"stale pages believed by a repair", parts + "pager/directory.go", "if sum != core.Element(t.Generations, group) {", "if sum == 1<<31 {", "./" + parts + "pager", "TestRebuiltDirectoryVouchesForNoStalePage"},
	{"old superblocks believed", parts + "journal/scan.go", "case claimed < at:", "case claimed != at:", pool, "TestOldSuperblocksDoNotRollThePoolBack"},
	{"stale data believed", parts + "files/label.go", "stamp != s.Stamps[0] && stamp != s.Stamps[1]", "false", pool, "TestHalfARestoreIsRefusedUntilAdopted"},
	{"data may end before the journal's blocks", parts + "files/reach.go", "max(reach, record.Location.End())", "0", pool, "TestDataThatEndsBeforeTheJournalsBlocksIsRefusedUntilAdopted"},
	{"short data adopted unverified", parts + "files/reach.go", "f.Super.Unverified = true", "", pool, "TestDataThatEndsBeforeTheJournalsBlocksIsRefusedUntilAdopted"},
	{"short data adopted as it is", parts + "files/files.go", "f.extendTo == 0", "f.extendTo >= 0", pool, "TestDataThatEndsBeforeTheJournalsBlocksIsRefusedUntilAdopted"},
	{"adoption passes over damaged pages", parts + "check/data.go", "c.audited && ", "", pool, "TestShortDataAndAMissingTableAreAdoptedAndThenRepaired"},
	{"adoption and repair wait for each other", parts + "files/files.go", " || o.Adopt && f.Super.Unverified", "", pool, "TestShortDataAndAMissingTableAreAdoptedAndThenRepaired"},
	{"no location taken for short data", parts + "files/reach.go", " && record.Location.PBN() >= space.FirstBlock", "", pool, "TestRecordWithoutALocationIsNotTakenForShortData"},
	{"adopted data vouches for itself", parts + "check/blocks.go", "core.Nowhere || a.Unverified", "core.Nowhere", pool, "TestRepairTakesNoFingerprintFromAdoptedData"},
	{"adopted data unverified", parts + "files/label.go", "s.Unverified || doubt != nil", "s.Unverified", pool, "TestHalfARestoreIsRefusedUntilAdopted"},
	{"space being punched on offer", parts + "space/host.go", "s.hold(e, fullMask)", "", pool, "TestWriteWaitsForSpaceBeingGivenBack"},

	// A completed write survives the daemon.
	{"completion before the journal", parts + "ioqueue/write.go", "TryWriteJournal(end)", "TryWriteJournal(0)", daemon, "TestKillIsOnlyAPause"},
	{"late completion before the journal", parts + "ioqueue/write.go", "err := e.Ledger.Update(volume.Always)", "err := volume.Always(nil)", pool, "TestWriteThatHadToWaitSurvivesAKill"},
	{"full journal overwritten", parts + "ledger/checkpoint.go", "tx.Journal.NearlyFull() || ", "", pool, "TestWritesWaitForAFullJournal"},

	// A flushed write survives power loss.
	{"data never synced", parts + "ledger/sync.go", "l.dataFailure = l.files.Device.Sync()", "", pool, simulation},
	{"journal never synced", parts + "ledger/sync.go", "errors.Join(err, l.files.Journal.Sync())", "errors.Join(err)", pool, simulation},
	{"sync not noted in the journal", parts + "ledger/sync.go", "return l.WriteJournal(end)", "return nil", pool, "TestBadBlockNearACrashIsAnErrorAndHarmsNoOther"},
	{"write-through ignored", parts + "ioqueue/queue.go", "if r.Durable &&", "if false &&", pool, simulation},
	{"replay trusts unsynced records", parts + "ledger/recover.go", "missing[c] = true", "", pool, simulation},
	{"replay shares other content", parts + "ledger/replay.go", "prefix == 0 ||", "prefix != 1 ||", pool, "TestMissingWriteIsUndoneAloneAndAloud"},
	{"repair shares a renamed block", parts + "ledger/replay.go", "foreign := r.given[record.Block]", "foreign := false", pool, "TestRepairDoesNotTakeARenamedBlockForOneThatWasLost"},
	{"replay shares a damaged block", parts + "ledger/replay.go", "e.Flags&blocks.Damaged != 0", "e.Flags&blocks.Damaged > 1", pool, "TestWriteThatWasToRepairABlockIsUndoneWithTheRepair"},
	{"undone writes come back", parts + "ledger/recover.go", "if r.diverged || ", "if ", pool, "TestMissingWriteIsUndoneAloneAndAloud"},
	{"recovery guesses at unreadable blocks", parts + "ledger/recover.go", "if r.salvage && r.ledger.files.Answers() == nil {", "if cause != nil {", pool, "TestRecoveryDecidesNothingWhileTheDataCannotBeRead"},
	{"volume published ahead of its data", parts + "ledger/transaction.go", "if err := l.Commit(); err != nil {", "if err := error(nil); err != nil {", pool, "TestVolumeIsNotPublishedAheadOfItsData"},
	{"group of snapshots split", parts + "ledger/volumes.go", "tx.Journal.Seal()", "", pool, "TestGroupOfCopiesIsNeverSplitBetweenFrames"},
	{"freed blocks reused at once", parts + "space/packs.go", "default:\n\t\t\ts.deferFree(b)", "default:", pool, simulation},
	{"freed blocks reused a sync early", parts + "ledger/sync.go", "FreeDeferred(j.Proven,", "FreeDeferred(j.Synced,", pool, "TestFlushedWriteSurvivesReuseOfTheBlockItReplaced"},
	{"pages overwritten in place", parts + "pager/checkpoint.go", "t.Written.Has(n) && !t.Second.Has(n)", "t.Second.Has(n)", pool, simulation},
	{"tables never synced", parts + "pager/checkpoint.go", "if c.changed[id] {", "if false {", pool, simulation},
	{"checkpoint ahead of its data", parts + "ledger/checkpoint.go", "l.syncTo(at.Position)", "l.WriteJournal(at.Position)", pool, simulation},
	{"checkpoint sees later changes", parts + "pager/checkpoint.go", "*c.copyOf(i) = p.pages[f.shadow]", "*c.copyOf(i) = p.pages[page.frame]", "./" + parts + "pager", "TestCheckpointIsOfOneInstant"},
	{"only whole superblock written first", parts + "superblock/pair.go", "{1 - f.newest, f.newest}", "{0, 1}", "./" + parts + "superblock", "TestTheOnlyWholeCopyIsWrittenLast"},
	{"error of the journal's writes dropped", parts + "ledger/sync.go", "return file.WriteOut()", "_ = file.WriteOut()", pool, "TestSlowDiskLosesNoErrorOfTheJournal"},
	{"unsynced label relied on", parts + "files/files.go", "err := f.Device.Sync();", "err := error(nil);", pool, "TestLabelThatAKillLeftUnsyncedSurvivesAPowerCut"},
	{"failed sync retried", parts + "ledger/sync.go", "Sync()); err != nil {\n\t\treturn l.fail(err)", "Sync()); err != nil {\n\t\treturn err", pool, "TestFailedSyncIsNeverRetried"},

	// A move of the data loses nothing.
	{"writes during a move forgotten", parts + "space/space.go", "r.uncopied |= e.bit()", "", pool, "TestMoveWaitsForWritesUnderWayAndHoldsNewOnesBack"},
	{"switch with writes under way", parts + "space/move.go", "s.heldBlocks == idle", "s.heldBlocks >= idle", pool, "TestMoveWaitsForWritesUnderWayAndHoldsNewOnesBack"},
	{"writes begin during a switch", parts + "space/allocate.go", "if s.paused {", "if false {", pool, "TestMoveWaitsForWritesUnderWayAndHoldsNewOnesBack"},
	{"writers keep places beyond the new device", parts + "space/move.go", "s.Retire(c)", "_ = c", pool, "TestMoveToASmallDeviceAndBack"},
	{"copy unverified", parts + "relocate/relocate.go", "err := r.verify();", "err := error(nil);", pool, "TestMoveThatFailsChangesNothing"},
	{"unreadable blocks given up unasked", parts + "blockstore/destination.go", "!d.Salvage {", "false {", pool, "TestMoveThatFailsChangesNothing"},
	{"switch to a file that was deleted", parts + "files/destination.go", "if !d.Device().Linked() {", "if false {", pool, "TestMoveThatFailsChangesNothing"},
	{"copy deleted although a superblock names it", parts + "files/destination.go", "d.named = true", "", pool, "TestMoveThatFailsAtTheSwitchKeepsBothCopies"},
	{"superblock ahead of the copy's label", parts + "files/destination.go", "return d.copy.writeLabel(d.pool.newStamp())", "return nil", pool, "TestMoveSurvivesAPowerCutAtEveryStep"},
	{"old data deleted despite damage", parts + "relocate/relocate.go", "Finish(report.Damaged)", "Finish(false)", pool, "TestMoveKeepsTheOldDataIfABlockIsDamaged"},
	{"move onto the data itself", parts + "files/destination.go", "c.label.stamp == present.label.stamp", "false", pool, "TestMoveRefusesWhatMayBeTheDataByAnotherName"},
	{"move onto metadata", parts + "files/destination.go", "if f.sameFile(path, name) {", "if path == name {", pool, "TestMoveOnRealFiles"},

	// Guests are untrusted.
	{"private pages cached for all", parts + "ioqueue/fastpath.go", "q.disk.CacheOwner = q.volume.ID", "", pool, "TestPrivateVolumeHasAHostCacheOfItsOwn"},
	{"maps without a limit", parts + "quota/quota.go", "q.maxBlocks-q.mapBlocks(tx)", "q.maxBlocks", pool, "TestMapsCountAgainstTheLimit"},
	{"no reserve for freeing a full pool", parts + "quota/quota.go", "if room > reserve {", "if room > 0 {", pool, "TestGuestCanFreeThePoolThatItFilled"},

	// Read-ahead is no loss.
	{"read-ahead beyond the cache", parts + "blockstore/readahead.go", "c.store.cache.RoomAhead() / a.readers", "1 << 20", pool, "TestReadAheadIsNoLossInASmallCache"},
	{"room for read-ahead undivided", parts + "blockstore/readahead.go", "RoomAhead() / a.readers", "RoomAhead()", pool, "TestReadAheadIsNoLossInASmallCache"},
	{"reading on earns a seek", parts + "blockstore/readahead.go", "follows && a.readers <= 1", "false", pool, "TestLoneReaderEarnsNoReadAheadByReadingOn"},
	{"evicted prefetches go unnoticed", parts + "ioqueue/streams.go", "job.unused && ", "false && ", pool, "TestStreamThatLosesWhatIsFetchedIsFollowedLess"},
	{"short streams followed for ever", parts + "ioqueue/streams.go", ", caution: t.caution}", "}", pool, "TestStreamsThatEndEarlyAreNoLongerFollowed"},

	// Memory and the time to recover are bounded.
	{"host cache without a share", parts + "budget/budget.go", "min(b.cacheShare+", "min(", pool, "TestLargePoolLeavesTheHostCacheItsQuarter"},
	{"jobs take the host cache", parts + "budget/budget.go", "tx.Pager.SetBudget(b.forPager(tx))", "", pool, "TestJobsTakeFromTheMetadataBeforeTheHostCache"},
	{"moved dirty pages forgotten", parts + "pager/resize.go", "list[i] = now(id)", "list[i] = id", pool, "TestJobsTakeFromTheMetadataBeforeTheHostCache"},
	{"moved parity forgotten", parts + "pager/resize.go", "d.frame = now(d.frame)", "", pool, "TestJobsTakeFromTheMetadataBeforeTheHostCache"},
	{"scans fill the cache", parts + "hostcache/shard.go", " && s.count[scanned] <= s.maxScanned", "", "./" + parts + "hostcache", "TestCacheGrowsOnlySoFarForWhatIsScannedOnce"},
	{"index without a budget", parts + "index/table.go", "slots = min(slots, s.limit); ", "", "./" + parts + "index", "TestIndexForgetsOldEntriesAtItsBudget"},
	{"index never rebuilt", parts + "hints/load.go", "idSpan{blocks.FirstID, tx.Blocks.End()}, tx", "idSpan{}, tx", pool, "TestIndexIsRebuiltInTheBackground"},
	{"pages never evicted", parts + "pager/pager.go", "p.loaded < p.budget ||", "p.loaded < spareFrames ||", pool, "TestMetadataIsPagedWithinItsBudget"},
	{"dirty pages without a limit", parts + "ledger/checkpoint.go", " || tx.Pager.Changed() > tx.Pager.Budget()*7/8", "", pool, "TestMetadataIsPagedWithinItsBudget"},
	{"unsynced data without a limit", parts + "ledger/tx.go", "tx.backlog() > 4*tx.Limits.SyncBlocks", "false", pool, "TestUnsyncedDataIsBounded"},

	// A command harms only what it names.
	{"copy of a pool takes its data", parts + "files/owner.go", "case poolUses(other.path, f.label.pool, data):", "case false:", pool, "TestCopyOfAPoolCannotTouchTheOriginalsData"},
}

const root = "../.."

// The long test takes too long to be the first to notice that the code has moved on.
func TestEverySabotageApplies(t *testing.T) {
	for _, s := range sabotages {
		t.Run(s.name, func(t *testing.T) {
			s.overlay(t)
			if !s.testExists() {
				t.Errorf("%s has no %s", s.pkg, s.test)
			}
		})
	}
}

func (s sabotage) testExists() bool {
	function, _, _ := strings.Cut(s.test, "/")
	return slices.ContainsFunc(assert.Must(filepath.Glob(filepath.Join(root, s.pkg, "*_test.go"))), func(file string) bool {
		return bytes.Contains(assert.Must(os.ReadFile(file)), []byte("func "+function+"("))
	})
}

// overlay writes the changed file, and the table that makes the build use it.
func (s sabotage) overlay(t *testing.T) string {
	t.Helper()
	original, dir := assert.Must(filepath.Abs(filepath.Join(root, s.file))), t.TempDir()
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
