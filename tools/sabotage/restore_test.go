package sabotage

// The safeguards of restores from stores that refuse writes, and of salvages.
func init() {
	const (
		cli      = "./cmd/vhost-dedup"
		backups  = "internal/daemon/backup/"
		salvaged = "TestSalvagedVolumeFailsWhereItLacksData"
	)
	sabotages = append(sabotages, []sabotage{
		{"restore needs a pin", "internal/daemon/pull.go", "AllowUnpinned: true", "AllowUnpinned: false", cli, "TestRestoreNeedsOnlyReading"},
		{"move does without its pin", backups + "pull.go", "!o.AllowUnpinned", "false", cli, "TestVolumeThatMovesInsistsOnItsPin"},
		{"refused pin forgotten in a restart", backups + "record.go", "l.unpinned = r.Unpinned", "", cli, "TestPinThatWasNeverMadeNeedsNoStoreToBeReleased"},
		{"refused pin never asked for again", backups + "remote.go", "r.repin(ctx)", "", cli, "TestRefusedPinIsMadeOnceItCanBe"},
		{"prune taken for damage by a salvage", backups + "pull.go", "err != nil || !lostUnpinned", "true", cli, "TestVersionThatIsPrunedUnderAnUnpinnedPullIsAnError"},
		{"failed request taken for damage", "internal/store/salvage.go", "err != nil && !errors.Is(err, ErrDamaged)", "false", "./internal/store", "TestFailedRequestIsNoLoss"},
		{"outage taken for damage by a salvage", "dedup/fill.go", " && !f.skipped", "", pool, "TestSalvageGivesUpNothingForAnOutage"},
		{"lost blocks stored as zeros", "dedup/fetch.go", "rest.Lo = lost.Hi", "rest.Lo = lost.Lo", pool, salvaged},
		{"salvaged volume keeps its base", "dedup/salvage.go", "journal.FromBase | ", "", pool, salvaged},
		{"lazy volume vouches for a salvaged one", parts + "check/name.go", "n.sound[view] = sound", "n.sound[view], n.sound[maps.View{Node: node, Backing: maps.LostNode}] = sound, sound", pool, salvaged},
		{"full list of losses leaves some out", "internal/control/salvage.go", "last.Length = r.Offset + r.Length - last.Offset", "last.Length += r.Length", "./internal/control", "TestFullListOfLossesStillCoversThemAll"},
		{"export of another size passes", "cmd/vhost-dedup/export.go", "offset != v.Size", "false", cli, "TestExportOfAVolumeThatShrankMeanwhileFails"},
		{"silent wait behind a job", "internal/daemon/claims.go", `c.job != ""`, "false", "./internal/daemon", "TestOnlyARunningJobRefusesThoseBehindIt"},
	}...)
}
