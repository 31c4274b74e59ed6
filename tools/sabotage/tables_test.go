package sabotage

// The safeguards of the tables of format 3.
func init() {
	const (
		pager   = "./" + parts + "pager"
		rebuilt = "TestParityNeverRebuildsOtherContent"
	)
	sabotages = append(sabotages, []sabotage{
		{"wrong parity believed", parts + "pager/balance.go", " && b.rest.digests() == digest(k.number(), page)", "", pager, rebuilt},
		{"page rebuilt as zeros", parts + "pager/balance.go", "!core.IsZero(page.Body()) && ", "", pager, rebuilt},
		{"page given up for a passing error of its parity", parts + "pager/verify.go", "case errors.Is(err, core.ErrUnreadable):", "case errors.Is(err, core.ErrBusy):", pool, "TestRepairGivesUpNothingForAPassingReadError"},
		{"outdated runs believed", parts + "pager/runs.go", " || Generation(core.LE.Uint32(records.runsGeneration(v.number))) != v.generation", "", pager, "TestNodesOfAFewRunsAreNotReadAndOthersAre"},
		{"outdated copies believed", parts + "pager/readahead.go", "v.generation == page.generation()", "v.offset >= 0", pool, simulation},
		{"damaged copies believed", parts + "pager/copies.go", " || core.LE.Uint32(page[:]) != c.checksum(c.head, page)", "", pool, "TestReplayNeedsNoCopies"},
		{"write undone because of a repair", parts + "ledger/replay.go", " && (!r.salvage || r.omitted[record.Block])", "", pool, "TestDuplicateOfABlockThatARepairGaveUpIsAnErrorNotItsEarlierContent"},
		{"upgrade takes the last room", parts + "ledger/upgrade.go", "room < upgradeRoom", "room < 0", pool, "TestUpgradeWaitsForRoomAndForARepair"},
	}...)
}
