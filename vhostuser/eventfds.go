package vhostuser

const (
	requestRingKick request = 12
	requestRingCall request = 13
)

// An eventfdFilter asks an attachment about the descriptors by which a connection grows:
// each ring's first for kicks and first for calls. Later ones take the place of
// those, as after a pause, and refusing them would free nothing.
type eventfdFilter struct {
	keep func(fd int) error // nil keeps all
	seen [2][256]bool       // by request, and by ring
}

func (f *eventfdFilter) check(m *message) error {
	if f.keep == nil || m.request != requestRingKick && m.request != requestRingCall || len(m.payload) < 8 || len(m.files) != 1 {
		return nil
	}
	seen := &f.seen[m.request-requestRingKick][uint8(m.u64(0))]
	if *seen {
		return nil
	}
	*seen = true
	return f.keep(m.files[0].fd)
}
