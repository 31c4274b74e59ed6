package format

const (
	censusHead  = 8
	censusEntry = len(PackID{}) + 4
	// MaxCensus is the most bytes of a census: four million packs.
	MaxCensus = censusHead + censusEntry<<22
)

// A Census is a prune's plan or verdict. It lists the packs born before the
// plan that stay, each with the generation that will.
type Census struct {
	Plan    Epoch // the number of the plan, which is this record or the one before
	Verdict Epoch // the number of the latest verdict, which may be this record
	Kept    map[PackID]Epoch
}

// Keeps reports whether some generation of a pack stays.
func (c Census) Keeps(id PackID) bool {
	_, kept := c.Kept[id]
	return kept || id.Born() >= c.Plan
}

// Allows reports whether a push may build on all that a generation holds.
func (c Census) Allows(n PackName) bool { return c.Keeps(n.ID) && n.Generation >= c.Kept[n.ID] }

// Encode returns the content of the record.
func (c Census) Encode() []byte {
	b := make([]byte, 0, censusHead+len(c.Kept)*censusEntry)
	b = le.AppendUint32(le.AppendUint32(b, uint32(c.Plan)), uint32(c.Verdict))
	for id, generation := range c.Kept {
		b = le.AppendUint32(append(b, id[:]...), uint32(generation))
	}
	return b
}

// ParseCensus undoes Encode for the record of a number.
func ParseCensus(number Epoch, b []byte) (Census, error) {
	if len(b) > MaxCensus || len(b)%censusEntry != censusHead {
		return Census{}, ErrMalformed
	}
	c := Census{Epoch(le.Uint32(b)), Epoch(le.Uint32(b[4:])), make(map[PackID]Epoch, len(b)/censusEntry)}
	isPlan, isVerdict := c.Plan == number && c.Verdict < number, c.Plan+1 == number && c.Verdict == number
	if !isPlan && !isVerdict {
		return Census{}, ErrMalformed
	}
	for b = b[censusHead:]; len(b) > 0; b = b[censusEntry:] {
		c.Kept[PackID(b)] = Epoch(le.Uint32(b[len(PackID{}):]))
	}
	return c, nil
}
