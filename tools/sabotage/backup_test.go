//go:build long

package sabotage

// The safeguards of outages, and of the secrets of stores.
func init() {
	const outage = "TestOutageHoldsUpOnlyTheReadsThatNeedTheStore"
	sabotages = append(sabotages, []sabotage{
		{"interrupted read fails in the guest", "internal/daemon/datapath/session.go", "c.GiveBack()", "c.Complete(c.err)", daemon, outage},
		{"secrets outlive their use", "internal/daemon/backup/record.go", "os.Remove(l.path())", "nil", "./cmd/vhost-dedup", "TestBackUpAndRestore"},
		{"secrets are for all to read", "internal/daemon/backup/record.go", "0o600", "0o644", "./cmd/vhost-dedup", "TestBackUpAndRestore"},
	}...)
}
