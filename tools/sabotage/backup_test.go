package sabotage

// The safeguards of outages, and of the secrets of stores.
func init() {
	const outage = "TestOutageHoldsUpOnlyTheReadsThatNeedTheStore"
	sabotages = append(sabotages, []sabotage{
		{"interrupted read fails in the guest", "internal/daemon/vhostblk/session.go", "c.GiveBack()", "c.Complete(err)", daemon, outage},
		{"chain given back unlogged", "virtio/giveback.go", "q.log != nil", "false", "./virtio", "TestGivingBackMarksTheRingDirty"},
		{"replay left behind by a migration", "virtio/giveback.go", "Backward(q.replay)", "Backward(q.replay[:0])", "./virtio", "TestChainsGivenBackCompleteOnce"},
		{"copy of a pool shares its pins", "internal/daemon/backup/record.go", "r.Home != l.stores.home", "false", daemon, "TestCopyOfAPoolHasPinsOfItsOwn"},
		{"replica takes the place of its store", "internal/daemon/backup/stores.go", "!moved &&", "false &&", daemon, "TestReplicaDoesNotTakeOverLazyVolumes"},
		{"refresh to a stale replica", "internal/daemon/backup/stores.go", "pins = l.pins", "pins = nil", daemon, "TestReplicaDoesNotTakeOverLazyVolumes"},
		{"last pin dropped for damage", "internal/daemon/backup/remote.go", "return v, unreadable", "return v, errors.Join(unreadable, open.Unpin(ctx, old))", daemon, "TestDamagedPinOfAForgottenVersionStays"},
		{"forgotten version lost with its pin's record", "internal/daemon/backup/remote.go", "l.adoptAny(ctx, open, text, err)", "v, err", daemon, "TestForgottenVersionOutlastsTheRecordOfItsPin"},
		{"namesakes share a history", "internal/daemon/backup/lineage.go", "!s.deliberate &&", "false &&", daemon, "TestHostsShareANameOnlyOnPurpose"},
		{"stale snapshot becomes the latest", "internal/daemon/backup/lineage.go", "return s.stale", "return nil", daemon, "TestSnapshotOfAStaleCopyIsNoBackup"},
		{"push takes a namesake's content", "internal/daemon/backup/push.go", "SourceSerial != info.Serial", `SourceSerial == "-"`, "./internal/daemon/backup", "TestPushTakesNoOtherVolumeOfItsName"},
		{"push waits for another store in its turn", "internal/daemon/backup/push.go", "_ = frozen.Fill(ctx, nil)", "", "./internal/daemon/backup", "TestPushesThatWaitForAnotherStoreHoldUpNone"},
		{"a reader's credentials replace the owner's", "internal/daemon/backup/stores.go", "access = writers[0]", "", "./internal/daemon/backup", "TestRestoreKeepsTheCredentialsThatOwnershipNeeds"},
		{"secrets outlive their use", "internal/daemon/backup/record.go", "os.Remove(l.path())", "nil", "./cmd/vhost-dedup", "TestBackUpAndRestore"},
		{"secrets are for all to read", "internal/layout/durable.go", "0o600", "0o644", "./cmd/vhost-dedup", "TestBackUpAndRestore"},
	}...)
}
