package scrub

// journal comes before anything that takes a checkpoint, which would hide its damage.
func (r *run) journal() error {
	faults, err := r.Ledger.RepairJournal()
	for _, fault := range faults {
		r.repaired(fault)
	}
	return err
}
