package sabotage

// The safeguards that keep work and memory in proportion in a large pool.
func init() {
	const (
		sparse, loan = parts + "compact/sparse.go", parts + "budget/loan.go"
		gathering    = "TestGatheringReadsOnlyTheEntriesOfWhatItEmpties"
		borrowing    = "TestIndexBorrowsFromTheMetadataUntilThePoolOutgrowsThat"
	)
	sabotages = append(sabotages, []sabotage{
		{"part of an extent moved for nothing", sparse, "t.pieces < pieces", "pieces < 0", pool, "TestOnlyACommandEmptiesExtentsWhoseBackReferencesAreWrong"},
		{"upgraded blocks without back references", parts + "blocks/former.go", "t.Backrefs.Add(core.Decode(word, id), id)", "", pool, gathering},
		{"only the first extents are ever emptied", sparse, "len(found) >= busyExtents", "len(candidates) < r.MaxSparse", pool, "TestCompactLooksBeyondExtentsOfWhichNothingIsKnown"},
		{"frees during an upgrade are forgotten", parts + "blocks/blocks.go", "t.Backrefs.RemoveUnknown(at)", "", pool, "TestWhatIsFreedDuringAnUpgradeIsGatheredAfterIt"},
		{"scrub passes over shared damage", parts + "scrub/metadata.go", " && r.soundFrom <= part.Lo", "", pool, "TestScrubWalksWhatVolumesShareOnce"},
		{"index keeps a loan that it has outgrown", loan, " || index.Forgotten() > 0", "", pool, borrowing},
		{"growth that a power cut has undone is relied on", parts + "space/host.go", "(sparse || beyond)", "(sparse || beyond && false)", pool, "TestExtentsThatAPowerCutHasTakenAreAllocatedAgain"},
		{"repair takes an earlier run's summary", parts + "journal/summary.go", "found.end > s.durable", "found.end < 0", pool, "TestRepairTakesNoSummaryThatAnEarlierRunHasLeft"},
		{"index starves the metadata", loan, "starved || ", "starved && ", pool, "TestIndexRepaysWhatTheMetadataNeeds"},
		{"index forgets for the sake of a job", loan, ">= starvedWaits", ">= 0*starvedWaits", pool, "TestIndexRepaysWhatTheMetadataNeeds"},
		{"index borrows beyond the budget", parts + "budget/budget.go", "max(ownPages(tx)-", "max(tx.Limits.Pages-", pool, borrowing},
	}...)
}
