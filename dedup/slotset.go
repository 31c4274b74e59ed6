package dedup

// slotSet finds slots by fingerprint. It chains through the slots themselves,
// so a slot is in one set at most, and adding costs no allocation or hashing.
type slotSet struct {
	chains []*slot // made on first use
}

const slotSetChains = 2048

func (t *slotSet) chain(fp Fingerprint) **slot {
	if t.chains == nil {
		t.chains = make([]*slot, slotSetChains)
	}
	return &t.chains[fp.prefix()%slotSetChains]
}

// lead makes s follow the slot that has its fingerprint (and with sameBlock, its
// block), if there is one. Otherwise it adds s to the set and returns true.
func (t *slotSet) lead(s *slot, sameBlock bool) bool {
	chain := t.chain(s.fingerprint)
	for leader := *chain; leader != nil; leader = leader.next {
		if leader.fingerprint == s.fingerprint && (!sameBlock || leader.block == s.block) {
			s.next, leader.followers = leader.followers, s
			return false
		}
	}
	s.next, s.leads, *chain = *chain, true, s
	return true
}

// remove takes s out of the set, if it is there. It gains no more followers.
func (t *slotSet) remove(s *slot) {
	if !s.leads {
		return
	}
	link := t.chain(s.fingerprint)
	for *link != s {
		link = &(*link).next
	}
	*link, s.leads = s.next, false
}
