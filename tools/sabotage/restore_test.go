package sabotage

// The safeguards of restores from stores that refuse writes, and of salvages.
func init() {
	const (
		cli      = "./cmd/vhost-dedup"
		salvaged = "TestSalvagedVolumeFailsWhereItLacksData"
	)
	sabotages = append(sabotages, []sabotage{
		{"outage taken for damage by a salvage", parts + "fill/fill.go", " && !f.skipped", "", pool, "TestSalvageGivesUpNothingForAnOutage"},
		{"lost blocks stored as zeros", parts + "fill/fetch.go", "rest.Lo = lost.Hi", "rest.Lo = lost.Lo", pool, salvaged},
		{"salvaged volume keeps its base", parts + "fill/pull.go", "journal.FromBase|", "", pool, salvaged},
		{"lazy volume vouches for a salvaged one", parts + "check/name.go", "n.sound[view] = sound", "n.sound[view], n.sound[maps.View{Node: node, Backing: maps.LostNode}] = sound, sound", pool, salvaged},
	}...)
}
