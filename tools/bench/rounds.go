package main

import (
	"cmp"
	"errors"
	"slices"
)

// A round is one run of each contender.
type round struct {
	ours, peer, fio series
	stolen          float64
}

// round lets the servers take turns at going first.
func (c *contest) round(row comparison, peer target, n int) (r round, err error) {
	stolen := watchStolenTime()
	if n%2 == 0 {
		err = errors.Join(c.run(row, c.ours, &r.ours), c.run(row, peer, &r.peer))
	} else {
		err = errors.Join(c.run(row, peer, &r.peer), c.run(row, c.ours, &r.ours))
	}
	err = errors.Join(err, c.runFio(row, &r.fio))
	r.stolen = stolen()
	return r, err
}

// maxStolen is the share of processor time whose loss spoils a round.
const maxStolen = 0.05

// calmRounds repeats spoilt rounds, up to twice as many as are wanted, and
// returns the calmest. It never looks at their results.
func calmRounds(wanted int, run func(n int) (round, error)) (rounds []round, repeated int, err error) {
	for calm := 0; calm < wanted && len(rounds) < 3*wanted; {
		r, err := run(len(rounds))
		if err != nil {
			return nil, 0, err
		}
		if rounds = append(rounds, r); r.stolen <= maxStolen {
			calm++
		}
	}
	slices.SortStableFunc(rounds, func(a, b round) int { return cmp.Compare(a.stolen, b.stolen) })
	return rounds[:wanted], len(rounds) - wanted, nil
}

func (s *series) add(more series) {
	s.Rate, s.CPU = append(s.Rate, more.Rate...), append(s.CPU, more.CPU...)
}

func (res *result) add(rounds []round) {
	var ratios samples
	for _, r := range rounds {
		res.Ours.add(r.ours)
		res.Peer.add(r.peer)
		res.Fio.add(r.fio)
		if res.Stolen = max(res.Stolen, r.stolen); len(r.peer.Rate) > 0 {
			ratios = append(ratios, r.ours.Rate[0]/r.peer.Rate[0])
		}
	}
	res.Ratio = ratios.median()
}
