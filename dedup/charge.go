package dedup

// Charge counts memory that the caller uses on the pool's behalf against
// Options.Memory, until it is given back. The host cache shrinks to make room.
// Both calls do nothing once the pool is closing.
func (p *Pool) Charge(bytes int64) (giveBack func()) {
	if p.enter() != nil {
		return func() {}
	}
	defer p.users.Done()
	undo := p.takeMemory(bytes)
	return func() {
		if p.enter() == nil {
			defer p.users.Done()
			undo()
		}
	}
}
