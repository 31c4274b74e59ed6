package sabotage

// The safeguards of the hints, which spare a start the scans of the pool.
func init() {
	const (
		load, save, log = parts + "hints/load.go", parts + "hints/save.go", parts + "hints/log.go"
		whole, unusable = "TestIndexIsWholeAfterAStartWithoutAScan", "TestHintsThatCannotBeUsedCostOneScan"
	)
	sabotages = append(sabotages, []sabotage{
		{"blocks since the last save not indexed", load, "k.index.Add(r.Fingerprint, r.Block); ", "", pool, whole},
		{"hints of another moment believed", load, "return errStale", "return nil", pool, unusable},
		{"hints outlast a repair", "dedup/pool.go", "p.hints.Discard()", "", pool, unusable},
		{"hints' round ends unsynced", log, "if err := l.sync(); err != nil {\n\t\treturn err\n\t}\n\tvar salt", "var salt", pool, whole},
		{"hints ahead of the journal", save, "k.ledger.FlushTo(at)", "error(nil)", pool, "TestHintsOutlastAPowerCutJustAfterTheirSave"},
		{"renamed block not indexed", parts + "ledger/replay.go", "r.ledger.Renaming(record.Block)", "", pool, "TestBlockThatRecoveryRenamesIsIndexed"},
		{"saved changes undo newer ones", load, "k.index.Redo(done, 1024)", "k.index.Unsaved()", pool, "TestChangesWhileTheIndexLoadsOutlastOlderOnes"},
		{"overflow of the index's changes unnoticed", parts + "index/changes.go", "c.overflowed = true", "", pool, "TestChangesThatOutrunTheirSavingAreNotLost"},
		{"hints' log never shortened", save, "left >= 0 || k.log.head.Debt >= k.imageCost()", "left >= 0", pool, "TestLogStaysShortHoweverMuchChanges"},
		{"hints fill the filesystem", log, "room-bytes < files.LeftFree", "room-bytes < 0", pool, "TestHintsLeaveANearlyFullFilesystemToThePool"},
		{"more memory left unused", load, "err == nil && k.outgrown(tx)", "false", pool, "TestIndexFollowsTheMemoryThatItIsGiven"},
		{"zones since the last save forgotten", load, "k.Compactor.NoteWrite(tx, r.Volume, r.LBN)", "", pool, "TestWhatAnEarlierRunLeftIsCompacted"},
		{"full pool scanned for each batch", parts + "compact/evacuate.go", "!r.thorough && stored > passRatio*needed", "stored < 0", pool, "TestBackgroundDoesNotScanAFullPoolToOrderALittleOfIt"},
	}...)
}
