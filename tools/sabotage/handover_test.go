package sabotage

// A shortage of descriptors neither loses a handover state nor leaves a stale one.
func init() {
	const in, pkg = "internal/daemon/attach/", "./internal/daemon/attach"
	sabotages = append(sabotages, []sabotage{
		{"shortage passes for a lost handover state", in + "handover/handover.go", "errors.Is(err, descriptors.ErrShort) || ", "", pkg, "TestShortageOfDescriptorsLosesNoSavedVM"},
		{"unrecorded start leaves the old stops", in + "handover/handover.go", "_ = os.Remove(t.file)", "", pkg, "TestStartThatCannotBeRecordedOutdatesTheLastStop"},
	}...)
}
