package sabotage

// The safeguards of an upgrade, and of what format 3 does on a full filesystem.
func init() {
	const (
		files = "./" + parts + "files"
		names = "TestDataIsNeverMetadataByAnotherPath"
	)
	sabotages = append(sabotages, []sabotage{
		{"resumed checkpoint writes a page twice", parts + "pager/checkpoint.go", "for len(c.later) > 0 {", "for c.later = append(c.later[:0:0], &p.derived, &p.directory); len(c.later) > 0; {", "./" + parts + "pager", "TestResumedCheckpointWritesNoPageTwice"},
		{"data deleted as a former table", parts + "files/files.go", "if f.leadsToMetadata(path) {", "if IsMetadata(path) {", files, names},
		{"new data made among the metadata", parts + "files/files.go", "if f.leadsToMetadata(f.Super.DataPath) {", "if false {", files, names},
		{"copies take the last room", parts + "files/sparing.go", "< LeftFree", "< 0", files, "TestCopiesLeaveTheLastRoomToTheTables"},
		{"earlier journal replayed into tables without space", parts + "files/files.go", "max(f.Super.Former.To, end)", "max(f.Super.Former.To, end*0)", pool, "TestKilledPoolOfFormat2IsUpgradedOnAFullFilesystem"},
	}...)
}
