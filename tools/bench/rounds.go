package main

import (
	"cmp"
	"slices"

	"vhost-dedup/tools/rig"
)

// A round is one run of each server.
type round struct {
	ours, peer, fio series
	stolen          float64
}

// round lets the servers take turns at going first.
func (c *targets) round(row comparison, peer target, withFio bool, n int) (r round, err error) {
	both, into := []target{c.ours, peer}, []*series{&r.ours, &r.peer}
	r.stolen, err = rig.StealShare(func() error {
		err := rig.InTurn(n, len(both), func(i int) error { return c.run(row, both[i], into[i]) })
		if err != nil || !withFio {
			return err
		}
		return c.runFio(row, &r.fio)
	})
	return r, err
}

// maxStolen is the share of processor time that a round may lose and still count.
const maxStolen = 0.05

// undisturbedRounds repeats those that lost more, up to twice as many as are wanted, and
// returns those that lost least. It never looks at their results.
func undisturbedRounds(wanted int, run func(n int) (round, error)) (rounds []round, repeated int, err error) {
	for valid := 0; valid < wanted && len(rounds) < 3*wanted; {
		r, err := run(len(rounds))
		if err != nil {
			return nil, 0, err
		}
		if rounds = append(rounds, r); r.stolen <= maxStolen {
			valid++
		}
	}
	slices.SortStableFunc(rounds, func(a, b round) int { return cmp.Compare(a.stolen, b.stolen) })
	return rounds[:wanted], len(rounds) - wanted, nil
}

func (s *series) add(more series) {
	s.Rate, s.CPU = append(s.Rate, more.Rate...), append(s.CPU, more.CPU...)
}

func (res *result) add(rounds []round) {
	var ratios, cpuRatios rig.Samples
	for _, r := range rounds {
		res.Ours.add(r.ours)
		res.Peer.add(r.peer)
		res.Fio.add(r.fio)
		if res.Stolen = max(res.Stolen, r.stolen); len(r.peer.Rate) > 0 {
			ratios = append(ratios, r.ours.Rate[0]/r.peer.Rate[0])
			cpuRatios = append(cpuRatios, r.ours.CPU[0]/r.peer.CPU[0])
		}
	}
	res.Ratio, res.CPURatio = ratios.Median(), cpuRatios.Median()
}
