package sabotage

func init() {
	const in, pkg, protocol = "internal/daemon/", "./internal/daemon/attach/ownership", "TestSimulation"
	const thereAndBack = "TestMoveToAnotherHostAndBack"
	sabotages = append(sabotages, []sabotage{
		// Exactly one host writes a volume, and it has every write.
		{"owner writes after its offer", in + "attach/ownership/volume.go", " && v.held >= v.offered", "", pkg, protocol},
		{"owner trusts its local record after a restart", in + "attach/ownership/volume.go", " && v.held > 0", "", pkg, protocol},
		{"owner writes before the version is installed", in + "attach/ownership/volume.go", " && p.Ownership.Since == p.Epoch", "", pkg, protocol},
		{"offer of a version that has been overtaken", in + "attach/ownership/reconcile.go", "v.uses != v.final.uses || ", "", pkg, protocol},
		{"offer while a VM runs", in + "attach/ownership/reconcile.go", "if quiet {", "if quiet || holds {", pkg, protocol},
		{"version installed twice", in + "attach/ownership/begin.go", "case v.local != p:", "case false:", pkg, "TestClaimIsInstalledOnce"},
		{"record's version tidied away", in + "attach/ownership/reconcile.go", "v.tidied, version.Number)", "v.tidied, version.Number+1)", pkg, protocol},
		{"pause gives the volume up", in + "attach/ownership/reconcile.go", `lingering && d.Awaited.ID != ""`, "lingering", pkg, "TestOwnerNeedsNoStoreUnlessAsked"},
		{"volume stays behind its VM", in + "attach/ownership/register.go", "case !sure && !d.Ended", "case false && !d.Ended", pkg, "TestVolumeCannotEndMigrationBehindItsVM"},
		{"boot strands a VM that has gone ahead", in + "attach/ownership/begin.go", "isWanted(d, stop, true) || d.Offered && v.world.Left()", "isWanted(d, stop, true) && false", pkg, "TestVolumeCannotEndMigrationBehindItsVM"},
		{"boot takes a paused VM's volume back", in + "attach/ownership/begin.go", " && !w.RanHere && !w.Force", " && false", pkg, "TestOfferToAPausedVMOutlastsABoot"},
		{"stale copy changed by a command", in + "attach/change.go", "v.beginAfresh(ctx); err != nil {", "v.beginAfresh(ctx); false {", daemon, thereAndBack},
		{"cache mode left behind", in + "attach/fencing.go", "v.device.WriteThrough()}", "false}", daemon, thereAndBack},
		{"host that was taken over writes on", in + "attach/fencing.go", "fenced.Store(on)", "fenced.Store(false)", daemon, "TestTakeOver"},
		{"take-over under a VM that waits", in + "attach/ownership/begin.go", "!v.mayReplace(d, w)", "false", pkg, "TestTakeOverSparesAVMThatWaits"},
		{"records go to a replica", in + "backup/stores.go", "case l.carries():", "case l.carries() && !moved:", daemon, "TestMigrationRefusesBadRequests"},
		{"end of migration takes back an offer", in + "attach/ownership/begin.go", "&& w.ending", "&& false", pkg, "TestVolumeCannotEndMigrationWhileNoOwnershipAsksForIt"},
		{"migration ended behind a VM that has left", in + "attach/handover.go", "v.state.Leave()", "", daemon, "TestMoveCompletesAfterAnOutageAndKills"},
		{"forced end of migration leaves an offer", in + "attach/ownership/register.go", "RanHere: sure, ", "", pkg, "TestForcedEndTakesBackAnOffer"},
		{"missing record hides the rest", in + "attach/ownership/volume.go", "if scanned {", "if scanned || true {", pkg, "TestMissingOwnershipHidesNoTakeOver"},
		{"old image passes for the owner", in + "attach/ownership/volume.go", "p.Ownership.Noted > p.Noted", "false", pkg, "TestOldImageOfThePoolPushesNothing"},
		{"old image drops a move's last push", in + "attach/ownership/reconcile.go", "v.final.saved, p.Noted", "v.final.saved, d.Noted", pkg, "TestOldImageKeepsTheLastPushOfAMove"},
		{"owner's copy deleted", in + "migration/stalecopy.go", "case p.Here():", "case p.Here() && !force:", daemon, "TestSourceIsKeptUntilItsVMResumes"},
		{"copy without its local record deleted", in + "migration/stalecopy.go", "CheckRecord(); err != nil {", "CheckRecord(); err != nil && false {", daemon, "TestOwnerNeedsTheStoreOnlyOnceForEachStart"},
		{"target pushes as soon as it has claimed", in + "attach/ownership/reconciler.go", "= time.Time{}, time.Now()\n\t\treturn", "= time.Time{}, e.pushedAt\n\t\treturn", pkg, "TestSourceOutlastsATargetThatFailsAfterItsClaim"},
		{"stale copy gets the name", in + "attach/ownership/register.go", "last.Owner.ID != v.LocalRecord().Former", "last.Serial != v.serial", pkg, "TestIndependentOwnerGetsItsNameBack"},

		// Backups hold up neither a move nor a guest.
		{"backups take every push", in + "backup/link.go", "NewWeighted(maxBackups)", "NewWeighted(3)", "./internal/daemon/backup", "TestUrgentPushWaitsForNoBackup"},
		{"job keeps an access that fails", in + "backup/link.go", "l.outdate()", "", "./internal/daemon/backup", "TestRefreshReachesReadsDuringAJob"},
	}...)
}
