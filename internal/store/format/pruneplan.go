package format

const (
	planHead  = 8
	planEntry = len(PackID{}) + 4
	// MaxPrunePlan is the most bytes of a plan: four million packs.
	MaxPrunePlan = planHead + planEntry<<22
)

// A PrunePlan lists the packs born before a prune that stay, each with the generation
// that will. A prune writes two: a provisional plan, which keeps pushes off all other
// packs, and once the earlier pushes have ended a final one, which it executes.
type PrunePlan struct {
	Provisional Epoch // the number of the provisional plan: this record or the one before
	Final       Epoch // the number of the latest final plan, which may be this record
	Kept        map[PackID]Epoch
}

// Keeps reports whether some generation of a pack stays.
func (p PrunePlan) Keeps(id PackID) bool {
	_, kept := p.Kept[id]
	return kept || id.Born() >= p.Provisional
}

// Allows reports whether a push may build on all that a generation holds.
func (p PrunePlan) Allows(n PackName) bool { return p.Keeps(n.ID) && n.Generation >= p.Kept[n.ID] }

// Encode returns the content of the record.
func (p PrunePlan) Encode() []byte {
	b := make([]byte, 0, planHead+len(p.Kept)*planEntry)
	b = le.AppendUint32(le.AppendUint32(b, uint32(p.Provisional)), uint32(p.Final))
	for id, generation := range p.Kept {
		b = le.AppendUint32(append(b, id[:]...), uint32(generation))
	}
	return b
}

// ParsePrunePlan undoes Encode for the record of a number.
func ParsePrunePlan(number Epoch, b []byte) (PrunePlan, error) {
	if len(b) > MaxPrunePlan || len(b)%planEntry != planHead {
		return PrunePlan{}, ErrMalformed
	}
	p := PrunePlan{Epoch(le.Uint32(b)), Epoch(le.Uint32(b[4:])), make(map[PackID]Epoch, len(b)/planEntry)}
	isProvisional, isFinal := p.Provisional == number && p.Final < number, p.Provisional+1 == number && p.Final == number
	if !isProvisional && !isFinal {
		return PrunePlan{}, ErrMalformed
	}
	for b = b[planHead:]; len(b) > 0; b = b[planEntry:] {
		p.Kept[PackID(b)] = Epoch(le.Uint32(b[len(PackID{}):]))
	}
	return p, nil
}
