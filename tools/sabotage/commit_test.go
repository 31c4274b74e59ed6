package sabotage

// The safeguards of the intent log, and against a bad page of the journal.
func init() {
	const (
		commit, sync, restore = parts + "ledger/commit.go", parts + "ledger/sync.go", parts + "ledger/restore.go"
		log, scan, mend       = parts + "intentlog/intentlog.go", parts + "journal/scan.go", parts + "journal/mend.go"

		logAlone = "TestCommitsSurviveWithNothingButTheIntentLog"
		readers  = "TestLoggedBlocksServeEveryReaderBeforeWriteBack"
		onePage  = "TestOneBadPageOfTheJournalLosesNothing"
		lastPage = "TestLossOfTheLastPageInBothCopiesIsNotTakenForATornWrite"
		lostPage = "TestPageLostInBothCopiesCostsItsOwnWritesAndNamesThem"
		goesOn   = "TestJournalGoesOnInAPageThatCannotBeRead"
	)
	sabotages = append(sabotages, []sabotage{
		{"intent log never synced", commit, "errors.Join(err, l.files.Intents.Sync())", "errors.Join(err)", pool, simulation},
		{"commit leaves the data unsynced", commit, "if bypassed {", "if bypassed && false {", pool, "TestCommitAlsoSyncsWhatWasWrittenPastTheLog"},
		{"failed commit retried", commit, "return true, l.fail(err)", "return true, err", pool, "TestFailedCommitIsNeverRetried"},
		{"commit not noted in the journal", commit, "end = j.Claim()", "end = j.Head", pool, "TestCommittedBlockThatIsDamagedIsAnErrorNotItsEarlierContent"},
		{"entry written once", log, "entry = append(entry, entry...)", "", pool, "TestOneBadPageOfAnEntryLosesNothing"},
		{"block logged that may lack room", commit, " && tx.Space.HostHasRoom(", " || tx.Space.HostHasRoom(", pool, "TestNothingIsLoggedThatMayLackRoom"},
		{"room measured before an idle time believed", parts + "ledger/upkeep.go", "tx.unmeasured = !l.upkeep.tidying", "", pool, "TestRoomIsMeasuredAgainAfterAnIdleTime"},
		{"write-back gets no ballast", parts + "files/journal.go", "partsForTables}, &ops[i]", "0}, &ops[i]", pool, "TestBallastSufficesForWriteBack"},
		{"logged blocks not restored", restore, "if len(claims) == 0 {", "if true {", pool, logAlone},
		{"data left short of its restored blocks", restore, "l.files.Reach(last)", "l.files.Reach(0 * last)", pool, "TestCommitsSurviveTheLossOfTheDatasGrowth"},
		{"restored blocks not synced", restore, "return l.files.Device.Sync()", "return nil", pool, simulation},
		{"unreadable logged block undone", parts + "ledger/recover.go", "case unread[c] != nil:", "case false:", pool, "TestLoggedBlockThatCannotBeReadIsNotTakenForATornWrite"},
		{"needed pages of the log reused", log, "ok = at+n-l.tail <= l.pages", "ok = true", pool, "TestFullIntentLogOverwritesNothingThatIsNeeded"},
		{"page released before its record", parts + "intentlog/writeback.go", "batch.end = min(batch.end, b.at)", "", "./" + parts + "intentlog", "TestPageIsKeptUntilItsRecordIsSynced"},
		{"page released before it is written", parts + "intentlog/writeback.go", "if l.entering {", "if false {", "./" + parts + "intentlog", "TestPageIsKeptWhileItsEntryIsWritten"},
		{"guest forges an entry", log, "bytes.HasPrefix(content, []byte(magic))", "bytes.Equal(content, nil)", pool, "TestGuestCannotForgeAnEntry"},
		{"logged block repairs from nowhere", parts + "ioqueue/damage.go", " || s.Logged != nil", "", pool, "TestLoggedWriteRepairsADamagedBlock"},
		{"readers pass the log by", parts + "blockstore/blockstore.go", "l.Intents.Over(f.Device)", "f.Device", pool, readers},
		{"spare not synced", sync, "err := j.SyncSpare()", "err := error(nil)", pool, "TestNoteFollowsTheSpare"},
		{"spare not read", scan, "!ok && s.spare.file != nil", "false", pool, onePage},
		{"bad page not mended", mend, "d.mended = append(d.mended, d.page)", "", pool, onePage},
		{"note not believed", scan, "case noted > broken:", "case false:", pool, lastPage},
		{"unreadable end given up", scan, "} else if errNote == nil {", "} else if errNote == nil || true {", pool, "TestUnreadableEndIsNotGivenUpWithoutTheNote"},
		{"part of a page appended", parts + "journal/journal.go", "from = max(pageOf(from), j.start)", "", pool, goesOn},
		{"lost write keeps its earlier content", parts + "ledger/lost.go", "return r.point(v, record.LBN, maps.Lost)", "return nil", pool, lostPage},
		{"search for a gap ends in damage", scan, "(thorough || earlier < unreachedBytes)", "(thorough || earlier+int(at-c.End.Position) < unreachedBytes)", "./" + parts + "journal", "TestSearchForAGapEndsOnlyWhereAnEarlierLapGoesOn"},
		{"journal has no summaries", parts + "journal/journal.go", "j.sealSummary()", "", pool, lostPage},
		{"note has no summary", parts + "journal/spare.go", "j.summaryBefore(synced)", "nil", pool, lostPage},
		{"start forgets the last frames", mend, "min(noteSpan, Position(j.size/2))", "0", pool, "TestSummaryOfTheLastWritesOutlastsARestart"},
		{"volumes pass for current beyond an unknown gap", parts + "ledger/gap.go", "r.loseMap(v)", "r.Maps.Share(0)", pool, "TestGapWithoutASummaryMakesErrorsOfAllThatMayHaveChanged"},
		{"run passes for cleanly stopped", parts + "files/files.go", "&& !f.Super.Unverified, false", "&& !f.Super.Unverified, true", pool, "TestOnlyAStartAfterACrashReadsTheIntentLog"},
		{"spare of an undone upgrade believed", parts + "files/journal.go", "if f.Upgraded {", "if false {", pool, "TestSpareOfAnUpgradeThatARestoreHasUndoneIsNotBelieved"},
		{"idle pool takes no checkpoint", parts + "ledger/upkeep.go", "u.idle.Wake()", "", pool, "TestIdlePoolTakesACheckpoint"},
	}...)
}
