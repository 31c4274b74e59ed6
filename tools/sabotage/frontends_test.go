package sabotage

// The safeguards for front ends other than a QEMU under its usual name.
func init() {
	const (
		once  = "TestChainsGivenBackCompleteOnce"
		cloud = "TestCloudHypervisorsRequestsCompleteOnce"
	)
	sabotages = append(sabotages, []sabotage{
		{"ring resumes at its available index", "virtio/queue.go", "q.next-q.published <= q.size", "false", "./virtio", once},
		{"untracked chains left out of order", "virtio/queue.go", "q.swapTo(index, c.head)", "", "./virtio", once},
		{"interrupted swap not finished", "virtio/queue.go", "q.finishSwap()", "", "./virtio", "TestDeathAmidASwapLosesNoChain"},
		{"log answered with 8 bytes", "vhostuser/dirtylog.go", "m.payload[:16]", "m.payload[:8]", daemon, cloud},
		{"disabled rings not taken for stopped", "vhostuser/ring.go", "return s.noteDisabled()", "return nil", daemon, cloud},
		{"QEMU known by name alone", "internal/daemon/attach/attachments/process.go", `hasOption(args, "object", "memory-backend-") ||`, "", "./internal/daemon/attach/attachments", "TestQEMUIsKnownUnderAnyName"},
	}...)
}
