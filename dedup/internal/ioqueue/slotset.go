package ioqueue

import "vhost-dedup/dedup/internal/core"

// slotSet finds slots by their content and the place that they read it from.
// It chains through the slots themselves, so a slot is in one set at most, and
// adding costs no allocation or hashing.
type slotSet struct {
	chains []*slot // made on first use
}

const slotSetChains = 2048

func (t *slotSet) chain(fp core.Fingerprint) **slot {
	if t.chains == nil {
		t.chains = make([]*slot, slotSetChains)
	}
	return &t.chains[core.Prefix(fp)%slotSetChains]
}

// lead makes s follow a slot that does what it would, if there is one.
// Otherwise it adds s to the set and returns true.
func (t *slotSet) lead(s *slot) bool {
	chain := t.chain(s.fingerprint)
	for leader := *chain; leader != nil; leader = leader.link {
		if leader.fingerprint == s.fingerprint && leader.source == s.Place {
			s.link, leader.followers = leader.followers, s
			return false
		}
	}
	s.link, s.leads, s.source, *chain = *chain, true, s.Place, s
	return true
}

// remove takes s out of the set, if it is there. It gains no more followers.
func (t *slotSet) remove(s *slot) {
	if !s.leads {
		return
	}
	link := t.chain(s.fingerprint)
	for *link != s {
		link = &(*link).link
	}
	*link, s.leads = s.link, false
}
