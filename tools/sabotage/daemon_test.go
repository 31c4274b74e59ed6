package sabotage

// The safeguards outside the pool: of the daemon, its devices and its commands.
func init() {
	const (
		cli     = "./cmd/vhost-dedup"
		backups = "internal/daemon/backup/"
	)
	sabotages = append(sabotages, []sabotage{
		// Never wrong data.
		{"borrows unverified", "cache/client.go", "found = c.fingerprint(block)", "found = fp", daemon, "TestLyingLenderIsNeverSeen"},

		// A completed write survives the daemon.
		{"large rings untracked", "vhostuser/memory.go", "size := virtio.AmpleInflightSize(", "size := virtio.InflightSize(", "./vhostuser", "TestRingsLargerThanAnnouncedAreReplayed"},
		{"stop cuts a handshake", "vhostuser/server.go", "c.awaitHandshake()", "_ = c", "./vhostuser", "TestCloseLetsAHandshakeFinish"},
		{"requests in flight untracked", "virtio/inflight.go", "head uint16, counter uint64) {", "head uint16, counter uint64) {\nreturn", daemon, "TestKillIsOnlyAPause"},

		// A VM moves whole, and only one runs on a volume.
		{"data pages not logged", "virtio/dirtylog.go", "q.log.mark(s.address, s.length)", "q.log.mark(s.address+GPA(s.length)-1, 1)", "./vhostuser", "TestEveryWrittenPageIsMarked"},
		{"data pages of a real guest not logged", "virtio/dirtylog.go", "q.log.mark(s.address, s.length)", "if s.length == 1 { q.log.mark(s.address, 1) }", "./vmtests", "TestMigration"},
		{"used ring not logged", "virtio/dirtylog.go", "if q.log != nil {", "if false {", "./vhostuser", "TestEveryWrittenPageIsMarked"},
		{"predecessor's log relied on", "vhostuser/dirtylog.go", "s.dirtyLog.MarkAll(s.memory)", "nil", "./vhostuser", "TestSuccessorMarksEveryPage"},
		{"discarded log still used", "vhostuser/dirtylog.go", "s.replaceLog(nil)", "", "./vhostuser", "TestRingWaitsForItsLog"},
		{"marks beyond the log", "virtio/dirtylog.go", "min(at+GPA(n), l.end())", "at + GPA(n)", "./vhostuser", "TestBufferBeyondTheLogFailsAlone"},
		{"paused VM's volume taken", "internal/daemon/attach/handover.go", "case v.state.EndsAt(p.At):", "case true:", daemon, "TestVolumePassesOnlyToTheSameGuest"},
		{"rebooting VM's volume taken", "internal/daemon/attach/handover.go", "p.At.Used || p.Logging", "true", daemon, "TestVolumePassesOnlyToTheSameGuest"},
		{"hand-over without a drain", "vhostuser/attachment.go", "!s.started || s.isLogging()", "!s.started", daemon, "TestMigrationThatEndsWithoutTheDaemonIsRefused"},
		{"stale restore in silence", "internal/daemon/attach/handover/handover.go", "if changed {", "if false {", daemon, "TestRestoreWarnsOfAChangedVolume"},
		{"target's cache mode ignored", "virtio/blk/device.go", "if d.shownWriteThrough {", "if false {", daemon, "TestWriteThroughIsNeverLostInAMove"},

		// Guests are untrusted.
		{"faults in guest memory fatal", "virtio/peek.go", "debug.SetPanicOnFault(true)", "debug.SetPanicOnFault(false)", daemon, "TestLenderVanishesMidBorrow"},
		{"borrows fill a balloon", "cache/guest.go", "memory.Peek(", "memory.Read(", daemon, "TestBorrowsLeaveABalloonInflated"},
		{"any agent believed", "cache/agent.go", "bytes.Equal(found, proof)", "bytes.Equal(found, found)", "./cache", "TestAgentBelongsToTheGuestThatShowsItsProof"},
		{"private pages lent", "cache/client.go", "e.flags |= private", "", daemon, "TestPrivateVolumesNeitherLendNorBorrow"},

		// A command harms only what it names.
		{"waiting VM gets another disk", "internal/daemon/attach/admission.go", "errors.Is(answer, attachments.ErrOtherDisk) || ", "", "./cmd/vhost-dedup", "TestVMNeverGetsTheDiskThatTookItsName"},
		{"waiting VM's volume deleted", "internal/daemon/delete.go", "case use.Waiting:", "case false:", "./cmd/vhost-dedup", "TestVolumeThatAVMWaitsForIsKept"},
		{"rollback under a VM", "internal/daemon/attach/change.go", "case use.Attached:", "case false:", "./cmd/vhost-dedup", "TestVolumeOfAVMIsNeitherRolledBackNorRenamed"},
		{"rollback under a VM that waits", "internal/daemon/attach/change.go", "case use.Waiting:", "case false:", "./cmd/vhost-dedup", "TestVolumeOfAVMIsNeitherRolledBackNorRenamed"},
		{"rollback to another's snapshot", "internal/daemon/replace.go", "case !related:", "case !related && force:", "./cmd/vhost-dedup", "TestRollbackKeepsSerialAndSettings"},
		{"export over the pool's files", "cmd/vhost-dedup/export.go", "{Guard: a.refuseOwnFile}", "{}", "./cmd/vhost-dedup", "TestExportSparesThePool"},
		{"export over a file that appeared", images + "/outfile.go", "unix.RENAME_NOREPLACE", "0", "./" + images, "TestOutputReplacesOnlyWhatItMay"},
		{"export cut short in silence", images + "/outstream.go", "s.done <- err", "s.done <- nil", "./" + images, "TestStreamReportsItsLastWrite"},
		{"zeros over data that came early", "internal/extent/gather.go", "end = max(end, offset+int64(len(data)))", "end = offset + int64(len(data))", "./internal/extent", "TestGatherKeepsTheContent"},
		{"differencing disk imported", images + "/vhd.go", "case footer.Type == vhdDifferencing:", "case false:", "./" + images, "TestDifferencingDisksAreRefused"},
		{"cut qcow2 imported", images + "/layercheck.go", "return checkQCOW2End(ctx, l.Filename)", "return nil", "./" + images, "TestCutTableIsRefused"},
		{"waiting VM's volume given to another", "internal/daemon/attach/admission.go", " || errors.Is(answer, attachments.ErrOtherVM)", "", "./cmd/vhost-dedup", "TestSecondVMCannotTakeTheVolumeOfOneThatWaits"},
		{"export to the place of the sockets", "internal/layout/ownfile.go", "name == runName || ", "", "./internal/layout", "TestPlaceOfTheSocketsIsKeptBeforeTheyExist"},
		{"anything imported as raw", images + "/detect.go", "s.refuseRaw(); err != nil", "s.refuseRaw(); false", "./" + images, "TestTextIsNoDisk"},
		{"cut stream imported", images + "/input.go", "return n, in.failure()", "return n, nil", "./" + images, "TestCompressionIsToldByContent"},
		{"archive cut between disks imported", images + "/archive.go", "err = io.ErrUnexpectedEOF", "err = io.EOF", "./" + images, "TestCutArchiveIsRefused"},
		{"first of several disks imported", images + "/archive.go", "case a.matches.count == 1:", "case a.matches.count >= 1:", "./" + images, "TestSeveralDisksNeedAChoice"},
		{"temporary copy fills its filesystem", images + "/tempcopy.go", "t.checkRoom(int64(n))", "nil", "./" + images, "TestTemporaryCopy"},
		{"interrupted pipe passes for whole", images + "/input.go", "return 0, r.end()", "return 0, io.EOF", "./" + images, "TestInterruptedWriterIsNoEnd"},

		// Restores from stores that refuse writes, and salvages.
		{"restore needs a pin", "internal/daemon/pull.go", "AllowUnpinned: true", "AllowUnpinned: false", cli, "TestRestoreNeedsOnlyReading"},
		{"move does without its pin", backups + "pull.go", "!o.AllowUnpinned", "false", cli, "TestVolumeThatMovesInsistsOnItsPin"},
		{"refused pin forgotten in a restart", backups + "record.go", "l.unpinned = r.Unpinned", "", cli, "TestPinThatWasNeverMadeNeedsNoStoreToBeReleased"},
		{"refused pin never asked for again", backups + "remote.go", "r.repin(ctx)", "", cli, "TestRefusedPinIsMadeOnceItCanBe"},
		{"prune taken for damage by a salvage", backups + "pull.go", "err != nil || !lostUnpinned", "true", cli, "TestVersionThatIsPrunedUnderAnUnpinnedPullIsAnError"},
		{"failed request taken for damage", "internal/store/salvage.go", "err != nil && !errors.Is(err, ErrDamaged)", "false", "./internal/store", "TestFailedRequestIsNoLoss"},
		{"full list of losses leaves some out", "internal/control/salvage.go", "last.Length = r.Offset + r.Length - last.Offset", "last.Length += r.Length", "./internal/control", "TestFullListOfLossesStillCoversThemAll"},
		{"export of another size passes", "cmd/vhost-dedup/export.go", "offset != v.Size", "false", cli, "TestExportOfAVolumeThatShrankMeanwhileFails"},
		{"silent wait behind a job", "internal/daemon/claims.go", `c.job != ""`, "false", "./internal/daemon", "TestOnlyARunningJobRefusesThoseBehindIt"},
	}...)
}
