package sabotage

// The safeguards of the list of volumes.
func init() {
	const (
		mirror, table, ledger  = "dedup/internal/pager/mirror.go", "dedup/internal/catalog/table.go", "dedup/internal/ledger/catalog.go"
		pool, catalog, badPage = "./dedup", "./dedup/internal/catalog", "TestOneBadPageLosesNoVolume"
		always, crowded        = "TestTableAndSuperblockAlwaysMakeUpTheCatalog", "TestCrowdedPool"
	)
	sabotages = append(sabotages, []sabotage{
		{"one directory page vouches for both copies", mirror, "first + directoryEntries}", "first + GroupPages}", pool, "TestCopiesOfTheCatalogAreApart"},
		{"bad directory of the catalog stays", mirror, "p.RebuildDirectoryPage(directory) != nil", "true", pool, badPage},
		{"catalog written past a bad directory", mirror, "m.Directory(copied)); err != nil", "m.Directory(copied)); core.IsObstacle(err)", pool, "TestCheckpointsGoOnPastABadDirectoryOfTheCatalog"},
		{"catalog takes the space that replay is owed", mirror, "!p.Reserved(k.table(), k.number())", "false", pool, "TestUpgradeOnAFullFilesystem"},
		{"bad copy of the catalog stays", table, "if len(faults) > 0 {", "if false {", pool, badPage},
		{"dropped volume comes back", table, "state.Dropped = append(state.Dropped, id)", "", catalog, always},
		{"volume that outgrows its page is lost", table, "v.home = 0", "continue", catalog, always},
		{"write leaves a volume's record as it was", "dedup/internal/catalog/catalog.go", "v.weight == 0 {", "false {", pool, "TestCheckpointDoesNotGrowWithIdleVolumes"},
		{"new volumes need no space", ledger, "err := tx.Catalog.Reserve()", "var err error", pool, "TestFullFilesystemRefusesOnlyNewVolumes"},
		{"scrub leaves the catalog", ledger, "bad.Table != pager.Catalog", "true", pool, "TestScrubMendsBothCopiesOfTheCatalog"},
		{"shrink is forgotten", "dedup/internal/ledger/volumes.go", "v.Shrunk || r.Size < v.Size", "false", pool, "TestStartLooksOnlyAtTheMapsOfShrunkVolumes"},
		{"metrics have all volumes", "internal/daemon/stats.go", "m.volumes.count() <= control.MaxBrief", "true", "./internal/daemon", crowded},
		{"last snapshots get no socket", "internal/daemon/vhostblk/sockettable.go", "!t.running || len(t.queue) == 0:", "true:", "./internal/daemon", crowded},
	}...)
}
