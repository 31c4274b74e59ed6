package sabotage

// NBD clients get what guests do, and a full pool only holds writes up.
func init() {
	const in, attach, protocol, export = "internal/daemon/", "./internal/daemon/attach", "./internal/nbd", "./internal/daemon/nbdexport"
	const members = in + "attach/members.go"
	sabotages = append(sabotages, []sabotage{
		{"FUA is ignored", in + "nbdexport/session.go", "r.FUA || ", "", export, "TestFUAAndWriteThroughAreDurable"},
		{"changes overtake a dead connection's", in + "nbdexport/session.go", " && s.endpoint.orphans.Load() == 0", "", export, "TestChangesWaitForThoseOfADeadConnection"},
		{"dead connection's writes go on", in + "nbdexport/session.go", "s.queue.Abandon()", "s.queue.Close()", daemon, "TestNBDWriteOfADeadConnectionNeverOvertakesALaterOne"},
		{"two VMs share a volume over NBD", members, "(a.Alone || other.Alone)", "false", attach, "TestVMOverNBDSharesWithNoOtherProcess"},
		{"restart frees an NBD client's volume", members, "if hungUp && !", "if !", attach, "TestMemberKeepsItsHoldThroughARestart"},
		{"migration replaces an NBD client's volume", in + "attach/handover.go", "kept && c.peer.VM", "kept && false", daemon, "TestMigrationBringsNoVolumeToAnNBDClientThatWaits"},
		{"second NBD client reads a stale copy", members, "err = v.CheckCurrent(v.working); ", "", daemon, "TestNoNBDClientJoinsAnotherOnAStaleCopy"},
		{"parts of a write split a block", "internal/nbd/stream.go", "BufferBytes - offset%blockSize", "BufferBytes", protocol, "TestLargeRequestGoesInPartsOfWholeBlocks"},
		{"failed part of a write is forgotten", "internal/nbd/request.go", "s.next.failure = failure{errno, message}", "", protocol, "TestFailedPartFailsItsRequest"},
		{"waiting write fetches its piece each time", parts + "fill/fetcher.go", "< RefetchAfter", "< 0", pool, "TestWriteThatWaitsForRoomDoesNotFetchItsPieceEachTime"},
		{"full pool keeps a VM from pausing", in + "attach/room.go", "q.epoch, q.room.calls = q.epoch+1, nil", "calls = nil", daemon, "TestWritesWaitForRoomThroughPausesAndRestarts"},
	}...)
}
