package sabotage

// The safeguards against bad sectors, and those of a repair.
func init() {
	const (
		pager, anyTime, anyPage = "./" + parts + "pager", "TestAnyPageIsRebuiltAtAnyTime", "TestAnyOnePageMayBeDamaged"
		balance, label, backup  = parts + "pager/balance.go", parts + "files/label.go", parts + "check/backup.go"
		sole, otherLoss         = parts + "check/sole.go", "TestOtherLossAtTheSameOffsetGetsNothingOfTheBackup"
	)
	sabotages = append(sabotages, []sabotage{
		{"rebuild forgets the running checkpoint", balance, "if p.running != nil {", "if false {", pager, anyTime},
		{"rebuild forgets a frozen version", balance, "b.rest.add(n, &p.pages[f.shadow])", "", pager, "TestPageIsRebuiltBesideOneThatChangedSinceItWasFrozen"},
		{"overtaken rebuild gives up", balance, "if !overtaken {", "if true {", pager, "TestRebuildThatCheckpointsOvertakeBeginsAgain"},
		{"parity leaves a lost page out", parts + "pager/parity.go", " && balances[i].whole()", "", pager, "TestParityNeverRebuildsOtherContent"},
		{"parity of spare nodes is trimmed", parts + "pager/reserve.go", "if t != Parity {", "if true {", pager, "TestTrimSparesTheParityOfPagesThatHaveSpace"},
		{"directory has no copy", parts + "pager/checkpoint.go", "if t.id == Directory && c.mirrored {", "if false {", pool, anyPage},
		{"rebuilt page waits for any checkpoint", parts + "pager/loader.go", "p.mending = true", "", pool, "TestPageThatWasRebuiltIsWrittenUnasked"},
		{"scrub believes parity", balance, "b.whole() && !b.rest.blank(Parity)", "b.whole() && false", pool, "TestScrubComparesParity"},
		{"upgraded pool has no room for parity", parts + "pager/protect.go", "states[Parity].Unprotected.Set(uint64(stripeOf(t, n)), true)", "", pool, "TestUpgradedPoolGainsProtection"},
		{"superblock has no repeat", parts + "superblock/pair.go", "s, _ = findRepeat(file, core.BlockSize)", "", "./" + parts + "superblock", "TestPowerCutAndABadSectorLeaveAWholeCopy"},
		{"old repeat of a superblock stays", parts + "superblock/pair.go", "f.repeats[i] != size", "false", "./" + parts + "superblock", "TestRepeatOfALargerSuperblockDoesNotOutliveIt"},
		{"label's copy claims a device in other use", label, "spare.pool != nil && !f.reused()", "spare.pool != nil", pool, "TestCopyOfTheLabelDoesNotClaimADeviceInOtherUse"},
		{"adoption takes any unlabelled device", "dedup/pool.go", "case !ours:", "case !ours && false:", pool, "TestAdoptionLeavesAnUnlabelledDeviceWithoutThePoolsBlocksAlone"},
		{"label's copy falls behind", label, " && first.stamp == spare.stamp", "", pool, "TestCopyOfTheLabelFollowsThroughPowerCuts"},
		{"bad page of a store's index stays", "internal/store/index/seal.go", "err := t.write(bucket, offset)", "var err error", "./internal/store/index", "TestBadPageIsMendedAndCostsOnlyItsOwnEntries"},
		{"small file believed", "internal/layout/twice.go", "bytes.Equal(half(content), b)", "true", "./internal/layout", "TestSmallFileSurvivesAnyBadPage"},
		{"repair frees what lay below a lost node", parts + "check/check.go", "c.mapsLost && !c.generous", "false", pool, "TestRepairKeepsWhatLayBelowALostNode"},
		{"interrupted repair is served", "dedup/pool.go", "if tx.Maps.Recounting {", "if false {", pool, "TestAdoptionServesNoCountsOfAnInterruptedRepair"},
		{"lost node takes any child with a spare reference", parts + "check/reattach.go", "mapped == lost.Mapped", "mapped >= 0", pool, "TestLostNodeGetsNoChildForACountThatIsTooHigh"},
		{"lost node takes a displaced child", parts + "check/reattach.go", " || a.Maps.Displaced", "", pool, "TestLostNodeGetsNoChildOnceNodesAreDisplaced"},
		{"repair takes zeros for what was not fetched", backup, "node == maps.LostNode && all", "node == maps.LostNode && (all || some)", pool, "TestLaterRepairHasTheBackupThatTheFirstCouldNotReach"},
		{"copied markers get no backup", backup, "r.restoreCopies(kept, fetched)", "error(nil)", pool, "TestWriteBelowALostNodeKeepsTheBackupForTheRest"},
		{"earlier loss gets the backup", sole, "own = own.Without(run.Span)", "", pool, otherLoss},
		{"later loss gets the backup", sole, "a.Catalog.SoleLosses.Without(at)", "a.Catalog.SoleLosses", pool, otherLoss},
		{"lost write gets the backup", parts + "ledger/lost.go", "Hi: record.LBN + 1}", "Hi: 0}", pool, otherLoss},
		{"repair takes zeros from beyond a backup's end", backup, "!kept.Shrunk && ", "", pool, "TestRepairTakesNoZerosFromBeyondTheEndOfAShrunkBackup"},
	}...)
}
