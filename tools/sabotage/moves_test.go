package sabotage

func init() {
	const in, pkg, stores = "internal/daemon/", "./internal/daemon/attach/ownership", "./internal/store"
	const ownerships, unfilled = "internal/store/ownershipprune.go", "TestOldHostsCopyOutlastsAnOwnerThatIsNotFilledIn"
	sabotages = append(sabotages, []sabotage{
		// No deletion or arrival destroys what only a stale copy has.
		{"old copy deleted before the fill", in + "migration/stalecopy.go", "case d.Filled:", "case !d.Ended:", daemon, unfilled},
		{"old copy deleted while its version is pinned", in + "backup/migration.go", "holder = pin.Holder", "_ = pin", daemon, unfilled},
		{"whole copy replaced by a lazy one", in + "attach/ownership/begin.go", "!d.Offered || !d.Filled", "!d.Offered", daemon, "TestTakingBackFromAnOwnerThatIsStuckKeepsTheWholeCopy"},
		{"stale copy's own writes deleted", in + "migration/stalecopy.go", "return v.checkNoOwnWrites(ctx)", "return nil", daemon, "TestStaleCopyWithWritesOfItsOwnIsNotDeleted"},
		{"snapshot forgets that it is stale", in + "copy.go", "c.ReadOnly && source", "false && source", daemon, "TestSnapshotOfAStaleCopyIsNoBackup"},
		{"copies share one series of backups", in + "backup/lineage.go", "case s.owned:", "case true:", daemon, "TestBackupsOfAnIndependentCopyDisplaceNoneOfTheVolumes"},
		{"moved pool's only copy deleted", in + "migration/stalecopy.go", "case p.MayHaveMoved():", "case false:", daemon, "TestCopyOfAPoolIsAnotherHost"},
		{"lost writes replaced", in + "attach/ownership/replace.go", "last.Offered && last.Noted", "last.Noted", pkg, "TestSimulation"},
		{"lost writes taken for the base", in + "migration/stalecopy.go", "frozen.ChangesSinceBase(ctx, true, stopAtChange) == nil", "true", daemon, "TestTakeOverBackKeepsWhatOnlyTheStaleCopyHas"},

		// A copy of a pool is another host.
		{"copy of a pool keeps its identity", in + "attach/ownership/files.go", "p = p.Copied(f.NewHost())", "", daemon, "TestCopyOfAPoolIsAnotherHost"},
		{"old image goes on from its own content", in + "attach/ownership/replace.go", " && d.Noted <= p.Noted", "", pkg, "TestCopyOfAPoolThatHasFallenBehindGetsTheStoresVersion"},
		{"local records that cannot be listed count as none", in + "attach/ownership/files.go", "return err != nil || slices", "return err == nil && slices", "./internal/daemon/backup", "TestLocalRecordsThatCannotBeListedKeepTheirStore"},

		// An ownership record that is pruned gives nobody the right to write.
		{"record after an offer pruned", ownerships, "return !d.Offered && ", "return ", pkg, "TestLateClaimFindsTheOwnershipAfterItsOffer"},
		{"record pruned that its owner may not have read", ownerships, "settled := d.outdated && ", "settled := ", pkg, "TestOwnershipStaysUntilItsOwnerHasReadIt"},
		{"record pruned while its version can be claimed", ownerships, " && !isLive(d.Version)", "", stores, "TestPruneDeletesOldOwnershipsAndCheckTellsThatFromALoss"},
		{"forced claim trusts its number", in + "attach/ownership/volume.go", "if latest.Since != d.Since {", "if latest.Since == 0 {", pkg, "TestClaimUnderAFreedNumberGivesNoRightToWrite"},
		{"pruned record hides the rest", in + "attach/ownership/volume.go", " && !quick && ", " && quick && ", pkg, "TestHostThatWasCutOffSeesPastPrunedOwnerships"},
	}...)
}
