package sabotage

// The safeguards of a full filesystem, and against another pool's volumes.
func init() {
	const (
		running = "TestCopyOfARunningPoolLeavesItWritable"
		stopped = "TestStartTakesItsSpaceBackFromACopy"
		refused = "TestNoWriteThatLacksRoomTurnsThePoolReadOnly"
	)
	sabotages = append(sabotages, []sabotage{
		{"metadata stays shared with a copy", parts + "files/ballast.go", "f.Unshare(off, n)", "", pool, stopped},
		{"spare extents stay shared with a copy", parts + "space/host.go", "\th.unshareSpare()", "", pool, stopped},
		{"guests get no ballast", parts + "ioqueue/write.go", "err != nil && errors.Is(err, core.ErrNoSpace)", "false", pool, running},
		{"file taken for a log", parts + "quota/demand.go", " && length <= maxCommit", "", pool, "TestFileIsNotTakenForALogBecauseOfAnothersFlush"},
		{"guests take all the ballast", parts + "quota/quota.go", "tx.Ballast.Low()", "false", pool, running},
		{"change made that the journal cannot take", parts + "ledger/tx.go", " || tx.Ballast.Spent()", "", pool, running},
		{"lack of room turns the pool read-only", parts + "ledger/ledger.go", "errors.Is(cause, core.ErrNoSpace)", "false", pool, refused},
		{"frames without room dropped", parts + "journal/journal.go", "slices.Concat(j.recent[kept:], j.outbox)", "j.outbox", pool, refused},
		{"resumed checkpoint sees later changes", parts + "pager/checkpoint.go", "if !c.copied {", "if true {", pool, refused},
		{"compact moves blocks between halves", parts + "compact/evacuate.go", "r.lacksExtents(n/2+1)", "false", pool, "TestCompactOnAFullFilesystem"},
		{"rollback to another pool's volume", "dedup/copy.go", " || to.pool != v.pool", "", pool, "TestVolumeOfAnotherPoolIsRefused"},
	}...)
}
