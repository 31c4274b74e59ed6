package sabotage

// The safeguards of the daemon's memory and descriptors.
func init() {
	const (
		table, endpoint = "internal/daemon/vhostblk/sockettable.go", "internal/daemon/vhostblk/endpoint.go"
		short, crowded  = "TestShortageOfDescriptorsRefusesOnlyNewcomers", "TestDaemonWithMoreVolumesThanDescriptorsServesWhatItCan"
	)
	sabotages = append(sabotages, []sabotage{
		{"new volume takes the reserve", table, "t.headroomLocked()) < n", "t.headroomLocked()) < 0", daemon, short},
		{"queues take the reserve", endpoint, "return class().Keep(fd)", "return nil", daemon, short},
		{"running guest counts as a newcomer", endpoint, "return descriptors.Established", "return descriptors.New", daemon, short},
		{"idle volumes crowd out waiting VMs", table, "len(t.returning) * returningDescriptors", "0", daemon, crowded},
		{"every deletion looks at all volumes", "internal/daemon/backup/deleted.go", "in(v.Base) || ", "", "./internal/daemon", "TestCostOfOneVolumeDoesNotGrowWithTheOthers"},
		{"idle volume has a server", "internal/daemon/vhostblk/socket.go", "s.listener = listener", "s.listener, s.server = listener, s.serve(listener)", "./internal/daemon", "TestIdleVolumeTakesLittleMemory"},
	}...)
}
