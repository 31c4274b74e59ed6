package sabotage

// The safeguards of bases and lazy volumes.
func init() {
	sabotages = append(sabotages, []sabotage{
		{"scrub repairs with a fetched lie", parts + "scrub/data.go", " && r.holds(content, b):", ":", pool, "TestScrubRepairsWithWhatItFetchesIfThatVerifies"},
		{"block found by its fingerprint unverified", parts + "blockstore/read.go", "return err == nil", "return true", pool, "TestBlocksAreReadWithAndByTheirFingerprints"},
		{"one waiter's part served to another", parts + "fill/fetch.go", " && t.want.Covers(w.Blocks())", "", pool, "TestNeighboursOfDamageAreReadTogetherFromAFullPool"},
		{"fill takes the reserve", parts + "quota/quota.go", "q.Free(tx)-q.promised >= blocks", "blocks > 0", pool, "TestFillLeavesTheReserveAlone"},
		{"old pin's release undoes a new one", parts + "fill/stages.go", "if last {", "if last || f != nil {", pool, "TestPinOfAnAbandonedPullIsReleasedAfterACrash"},
		{"pin forgotten with its backing", parts + "volume/remove.go", "v.state.Pinned || ", "", pool, "TestPinOfAnAbandonedPullIsReleasedAfterACrash"},
		{"pull copies what a repair gave up", parts + "fill/pull.go", " && !v.Suspect", "", pool, "TestDamageInABackingIsNamedAndAPullRestoresIt"},
		{"outage fails reads", parts + "fill/remote.go", "return errOutage", "return err", pool, "TestOutageHoldsUpOnlyTheReadsThatNeedTheRemote"},
		{"adopted blocks take no reference", parts + "maps/absent.go", "a.blocks.Retain(id)", "", pool, "TestLazyVolumeDoesAllThatOthersDo"},
		{"push clears the suspicion of a repair", parts + "ledger/kept.go", "next.Suspect = before.Suspect", "", pool, "TestBaseAfterARepairIsNotCopiedByAPull"},
		{"used buffer's bytes behind a version's end", parts + "fill/fetch.go", "clear(t.content)", "", pool, "TestUsedBufferLeavesNothingBehindTheEndOfAVersion"},

		// The short cuts under the pool's lock.
		{"no neighbours after a match in the sample", parts + "blocks/find.go", "if sampled &&", "if sampled && id == 0 &&", pool, "TestCopyOfTheOldestDataIsFoundThroughTheIndexsSample"},
		{"neighbours without a limit", parts + "blocks/find.go", " && t.credit >= neighbours", "", pool, "TestLoneCopiesOfOldBlocksLeaveTheRecentOnesInTheIndex"},
		{"cold zones crowd written ones out", parts + "compact/zones.go", " && len(t.cold) > 0", " && false", "./" + parts + "compact", "TestLongReadsLeaveRoomForWrites"},
		{"index's log not consulted", parts + "index/index.go", " && s.loggedBlock(e, f.logged, s.logged) == 0", " && e == e", "./" + parts + "index", "TestAbsenceIsNeverClaimedOfWhatWasAdded"},
		{"index's log trusted after it has wrapped", parts + "index/index.go", " && s.logged-f.logged <= logSize", "", "./" + parts + "index", "TestAbsenceIsNeverClaimedOfWhatWasAdded"},
		{"shared block overwritten", parts + "blocks/blocks.go", "old.Refs != 1 || ", "", pool, "TestNewContentNeverTakesTheIDOfASharedBlock"},
	}...)
}
