package sabotage

// The safeguards of the list of volumes.
func init() {
	const (
		records, table, ledger = "dedup/internal/pager/records.go", "dedup/internal/catalog/table.go", "dedup/internal/ledger/catalog.go"
		pool, catalog, badPage = "./dedup", "./dedup/internal/catalog", "TestOneBadPageLosesNoVolume"
		always, crowded        = "TestTableAndSuperblockAlwaysMakeUpTheCatalog", "TestCrowdedPool"
		lost                   = "TestRepairKeepsTheContentOfVolumesThatTheCatalogHasLost"
	)
	sabotages = append(sabotages, []sabotage{
		{"bad directory of the catalog stays", records, "errors.Is(fault, core.ErrDamaged)", "errors.Is(fault, core.ErrBusy)", pool, badPage},
		{"catalog written past a bad directory", parts + "pager/pager.go", "directoryPage(t, n)); err != nil", "directoryPage(t, n)); core.IsObstacle(err)", pool, "TestCheckpointsGoOnPastABadDirectoryOfTheCatalog"},
		{"catalog takes the space that replay is owed", records, "!p.Reserved(k.table(), k.number())", "false", pool, "TestUpgradeOnAFullFilesystem"},
		{"catalog has no copy", records, "case faults[0] == nil || faults[1] == nil:", "case false:", pool, "TestTwoBadPagesInAStripeOfTheCatalogLoseNothing"},
		{"unreadable catalog given up", records, "errors.Is(faults[1], core.ErrUnreadable)", "false", pool, "TestRepairGivesUpNoPageOfTheCatalogThatCannotBeRead"},
		{"lost volumes go unnoticed", ledger, "c.Incomplete && !l.files.Repair", "false", pool, lost},
		{"interrupted repair forgets lost volumes", table, "Incomplete: c.Incomplete, ", "", pool, lost},
		{"dropped volume comes back", table, "state.Dropped = append(state.Dropped, id)", "", catalog, always},
		{"volume that outgrows its page is lost", table, "v.home = 0", "continue", catalog, always},
		{"write leaves a volume's record as it was", "dedup/internal/catalog/catalog.go", "v.weight == 0 {", "false {", pool, "TestCheckpointDoesNotGrowWithIdleVolumes"},
		{"new volumes need no space", ledger, "err := tx.Catalog.Reserve()", "var err error", pool, "TestFullFilesystemRefusesOnlyNewVolumes"},
		{"scrub leaves the catalog", ledger, "bad.Table != pager.Catalog", "true", pool, "TestScrubMendsTwoPagesOfTheCatalogFromMemory"},
		{"shrink is forgotten", "dedup/internal/ledger/volumes.go", "v.Shrunk || r.Size < v.Size", "false", pool, "TestStartLooksOnlyAtTheMapsOfShrunkVolumes"},
		{"metrics have all volumes", "internal/daemon/stats.go", "m.volumes.count() <= control.MaxBrief", "true", "./internal/daemon", crowded},
		{"last snapshots get no socket", "internal/daemon/vhostblk/sockettable.go", "!t.running || len(t.queue) == 0:", "true:", "./internal/daemon", crowded},
	}...)
}
