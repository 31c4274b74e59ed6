package sabotage

func init() {
	const in, pkg = "internal/store/", "./internal/store"
	const damage, fences = "TestDamageIsAnErrorThatNamesItsVersions", "TestPruneWaitsForALivePushAndFencesASilentOne"
	sabotages = append(sabotages, []sabotage{
		// Every byte from the store is authenticated.
		{"seals bound to no name", in + "format/seal.go", `"object " + object`, `"object "`, pkg, damage},
		{"seals bound to no place", in + "format/seal.go", "uint32(number))", "0)", pkg, damage},
		{"store's index believed", in + "packindex.go", "err == nil && found == hash", "err == nil && found == found", pkg, "TestCacheIsOnlyAdvice"},
		{"pool's blocks believed by a pull", in + "reader.go", " || s.keys.Hash(w.dst) != hash", "", pkg, "TestPullTakesWhatThePoolHasAndVerifiesIt"},
		{"push builds on a damaged pack", in + "packindex.go", " || bad[id.String()]", "", pkg, damage},
		{"push builds on a damaged parent", in + "push.go", "err == nil && p.bad[string(p.parent.Ref.ID)]", "false", pkg, damage},
		{"own write taken for another's", in + "engine/client.go", "!bytes.Equal(start[:n], parts[0][:len(start)])", "bytes.Equal(nil, nil)", pkg, "TestWriteWhoseReplyIsLostCountsOnce"},
		{"push builds on a cut pack", in + "packindex.go", "pack.size != 0 &&", "false &&", pkg, "TestPushBuildsOnNoCutPack"},
		{"damaged version kept in place of a sound one", in + "forget.go", "sound < n && !v.Damaged", "sound < n", pkg, "TestKeepLastCountsNoDamagedVersion"},
		{"proxy's page taken for S3's answer", in + "engine/s3.go", "s3Only{transport, &s.sawDeleteMarker}", "transport", pkg + "/engine", "TestPageOfAProxyIsNoAnswer"},

		// A backup that reports success can be pulled, and is the one that a pull gets.
		{"push trusts its parent's packs", in + "parent.go", "if p.spec.SkipDedup {", "if true {", pkg, "TestPushBuildsOnNoParentThatHasLostAPack"},
		{"deduplicated packs left out of the needs", in + "push.go", "err == nil && p.needs != nil {\n\t\tp.needs[entry", "false {\n\t\tp.needs[entry", pkg, "TestPushBuildsOnNoParentThatHasLostAPack"},
		{"receipts ignored", in + "history.go", "range receipts {", "range receipts[:0] {", pkg, "TestLostNewestVersionIsNoticed"},
		{"root in a retired slot reported", in + "lease.go", "return l.findSlot(ctx, number)", "return nil", pkg, "TestFencedPushTakesNoRetiredSlot"},
		{"slots retired without a final plan", in + "prune.go", "!p.retires && ", "", pkg, "TestPruneRetiresNoSlotThatALivePushHasChosen"},
		{"retired slot taken for a lost one", in + "slots.go", "now.isRetired(r.number)", "false", pkg, "TestSlotsRetiredUnderAReaderAreNoDamage"},
		{"late push becomes the latest", in + "parent.go", `Settings[settingLate] = "true"`, `Settings[settingLate] = ""`, pkg, "TestLatePushIsNotTheLatest"},
		{"overlapping push unseen", in + "lease.go", "follow(r.version()); err != nil", "follow(r.version()); false", pkg, "TestPushSeesAVersionThatOvertakesIt"},
		{"volumes of a name counted together", in + "forget.go", "s.keepLast(ctx, name, n, BySource)", "s.KeepLastOfAll(ctx, name, n)", pkg, "TestKeepLastCountsEachVolumeApart"},

		// A prune removes nothing that is needed.
		{"prune waits for no push", in + "prune.go", "p.awaitPushes(ctx); err", "ctx.Err(); err", pkg, fences},
		{"overtaken prune blames a version", in + "prune.go", "case failure != nil:", "case failure != nil && false:", pkg, "TestOvertakenPruneReportsNoDamage"},
		{"fenced push blames its parent", in + "push.go", "fence != nil {", "fence != nil && false {", pkg, "TestFencedPushWhoseParentWasPrunedReportsNoDamage"},
		{"push passes a listed fence", in + "lease.go", "if r.record.ID == l.id {", "if r.record.ID == \"-\" {", pkg, fences},
		{"lease dropped while its root is on the way", in + "lease.go", "if !l.inDoubt {", "if true {", pkg, "TestRootThatArrivesAfterItsPushGaveUpIsFenced"},
		{"push ignores the plan", in + "packindex.go", "!plan.Allows(name) || ", "", pkg, "TestStalledPruneHarmsNoLaterPush"},
		{"push builds on what is being thinned", in + "format/pruneplan.go", " && n.Generation >= p.Kept[n.ID]", "", pkg, "TestStalledPruneHarmsNoLaterPush"},
		{"new tombstones unmarked", in + "prune.go", "state != fenced", "state == live", pkg, "TestVersionPinnedAndForgottenDuringAPruneStays"},
		{"pins unmarked", in + "prune.go", "range pins {", "range pins[:0] {", pkg, "TestPruneThinsUnderAPinnedReader"},
		{"pins read once", in + "prune.go", "p.settledPins(ctx)", "p.Pins(ctx)", pkg, "TestPinThatIsCopiedAndReleasedDuringAPruneKeepsItsVersion"},
		{"final plan undone", in + "pruneplan.go", "!p.last.Keeps(id) || ", "", pkg, "TestPinThatCameTooLateBlocksNoPruneAndRevivesNothing"},

		// A store that is put back repeats its numbers.
		{"thinned packs named by number alone", in + "format/names.go", "max(le.Uint64(random[:]), 1)", "1", pkg, "TestRestoredStoreIsReadAndBuiltOnAsItIs"},
		{"later table vouches for a listed pack", in + "packreader.go", "t.Name == name", "t.Name.Generation >= name.Generation", pkg, "TestRestoredStoreIsReadAndBuiltOnAsItIs"},
		{"earlier generation refused", in + "packreader.go", "newest == old", "newest.Generation <= old.Generation", pkg, "TestRestoredStoreIsReadAndBuiltOnAsItIs"},
		{"epoch outlives its record", in + "pruneplan.go", "known > 1 {", "false {", pkg, "TestPushObeysThePlansOfARestoredStore"},

		// Neither one lost object nor a full store is the end.
		{"config read in one place", in + "config.go", "ErrNoStore\n\tfor _, object := range []string{configName, configCopy}", "ErrNoStore\n\tfor _, object := range []string{configName}", pkg, "TestStoreOutlivesEitherConfig"},
		{"full store makes no room", in + "cleanup.go", "!errors.Is(err, engine.ErrFull)", "!errors.Is(nil, engine.ErrFull)", pkg, "TestFullStoreCanBeFreed"},
		{"cut root taken for a tombstone", in + "prune.go", "slotsIn(some, anySlot)", "slotsIn(some, slot.mayBeLive)", pkg, "TestPruneTakesNoCutRootForATombstone"},
		{"thinning without room ends the prune", in + "pruneexecute.go", "!errors.Is(err, engine.ErrFull)", "!errors.Is(nil, engine.ErrFull)", pkg, "TestThinningWithoutRoomLosesNoOtherWork"},
	}...)
}
