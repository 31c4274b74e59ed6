package sabotage

// No transport gets past the holder, the fence, the limits or the counts.
func init() {
	const in, pkg = "internal/daemon/attach/", "./internal/daemon/attach"
	sabotages = append(sabotages, []sabotage{
		{"plain client passes for a VM that waits", in + "admission.go", "held && !c.peer.VM", "held && false", pkg, "TestVMKeepsItsHoldThroughARestart"},
		{"VM takes a plain client's volume", in + "handover.go", " || !h.peer.VM", "", pkg, "TestVMAndPlainClientExcludeEachOther"},
		{"client that waits is served", in + "queue.go", "!q.client.running.Load()", "false", pkg, "TestVolumePassesOnlyAtThePointWhereItStopped"},
		{"queue passes the fence", in + "queue.go", "q.client.volume.fenced.Load()", "false", pkg, "TestTakeOverFencesEveryWriter"},
		{"queue passes the limits", in + "queue.go", "q.throttle.submit(c)", "q.throttle.start(c)", pkg, "TestLimitsBindAPlainClient"},
		{"discards count as no change", in + "meter.go", " + m.ops[kindDiscard].Latency.Count()", "", pkg, "TestChangesOfAPlainClientAreCounted"},
	}...)
}
