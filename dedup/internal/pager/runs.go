package pager

import "vhost-dedup/dedup/internal/core"

// The map of data that was written in order counts up, so most of its nodes can be told
// in a few words. Runs has a record for each such node, and those of a group share a page.
// That is 1/64 of the maps, and stays in memory where they do not.
//
// A record counts only while its generation is the node's. So it need not follow each
// change, and may be left out. The first group has none, since one request reads it all.
const (
	runsPerNode = 7

	// A run is its first word, with its length in bits that no word of a map uses.
	// The words count up from there, unless they are holes or a leaf's markers.
	lengthShift = 53
	lengthMask  = 511 << lengthShift
)

type nodeRuns [runsPerNode]uint64

func runStep(word uint64) uint64 { return min(word&(1<<lengthShift-1), 1) }

// findRuns reports false for a node that is not a few runs.
func findRuns(node *Page) (runs nodeRuns, ok bool) {
	i := uint64(0)
	for n := 0; n < runsPerNode && i < PageWords; n++ {
		first, length := node.Word(i), uint64(1)
		if first&lengthMask != 0 {
			break
		}
		for i+length < PageWords && node.Word(i+length) == first+length*runStep(first) {
			length++
		}
		runs[n], i = first|length<<lengthShift, i+length
	}
	return runs, i == PageWords
}

func (runs *nodeRuns) fill(node *Page) {
	i := uint64(0)
	for _, run := range runs {
		word, step := run&^lengthMask, runStep(run)
		for end := i + run&lengthMask>>lengthShift; i < end; i, word = i+1, word+step {
			node.SetWord(i, word)
		}
	}
}

// In a page of Runs, the generations follow the records.
func (p *Page) runsGeneration(node uint64) []byte {
	return p.Body()[GroupPages*runsPerNode*8+node%GroupPages*4:]
}

func (p *Page) setRuns(node uint64, g Generation, runs nodeRuns) {
	for i, run := range runs {
		p.SetWord(node%GroupPages*runsPerNode+uint64(i), run)
	}
	core.LE.PutUint32(p.runsGeneration(node), uint32(g))
}

// runsOf returns the record of a version, if there is one.
func (p *Pager) runsOf(v version) (runs nodeRuns, ok bool, _ error) {
	if n := v.number / GroupPages; !p.Written(Runs, n) && p.Peek(Runs, n) == nil {
		return runs, false, nil
	}
	records, err := p.Get(Runs, v.number/GroupPages)
	if err != nil || Generation(core.LE.Uint32(records.runsGeneration(v.number))) != v.generation {
		return runs, false, err
	}
	words := uint64(0)
	for i := range runs {
		runs[i] = records.Word(v.number%GroupPages*runsPerNode + uint64(i))
		words += runs[i] & lengthMask >> lengthShift
	}
	return runs, words == PageWords, nil
}

// expand loads a node from its record, if it has one.
func (p *Pager) expand(v version) (Ref, error) {
	runs, ok, err := p.runsOf(v)
	if !ok {
		return Ref{}, obstacleOnly(err) // the node has a page of its own
	}
	k := keyOf(Maps, v.number)
	r := p.install(k)
	runs.fill(r.Page)
	r.label(k, v.generation)
	p.frames[r.frame].madeUp = true
	p.expanded.note(k, p.budget)
	return r, nil
}

func (p *Pager) rebuildFromRuns(v version, node *Page) (bool, error) {
	runs, ok, err := p.runsOf(v)
	if ok {
		runs.fill(node)
	}
	return ok, err
}

// setRuns notes the record of a node's version, if the table can take it. Its only errors are obstacles.
func (p *Pager) setRuns(node uint64, g Generation, runs nodeRuns) error {
	n := node / GroupPages
	if n == 0 || p.Pinned() > p.budget || p.Alone && !p.Reserved(Runs, n) {
		return nil
	}
	err := p.Reserve(Runs, n)
	if err == nil {
		_, err = p.Get(Directory, directoryPage(Runs, n))
	}
	if err != nil {
		return obstacleOnly(err)
	}
	records, err := p.Get(Runs, n)
	if err != nil {
		return obstacleOnly(err)
	}
	p.rewrite(records)
	records.setRuns(node, g, runs)
	return nil
}

func obstacleOnly(err error) error {
	if core.IsObstacle(err) {
		return err
	}
	return nil
}

// NoteRuns gives a record to a node that an earlier format wrote. Its only errors are obstacles.
func (p *Pager) NoteRuns(node uint64) error {
	if !p.Written(Maps, node) {
		return nil
	}
	v, err := p.current(p.tables[Maps], node)
	if err != nil {
		return obstacleOnly(err)
	}
	if _, has, err := p.runsOf(v); has || core.IsObstacle(err) {
		return err
	}
	r, err := p.Get(Maps, node)
	if err != nil {
		return obstacleOnly(err)
	}
	if runs, ok := findRuns(r.Page); ok && p.frames[r.frame].state == clean {
		return p.setRuns(node, v.generation, runs)
	}
	return nil
}

// expandedNodes are evicted before pages that take a read to get back, but for the latest few.
type expandedNodes struct{ keys []key }

func (e *expandedNodes) note(k key, budget int) {
	if e.keys = append(e.keys, k); len(e.keys) > budget {
		e.keys = e.keys[1:]
	}
}

// oldestExpanded returns a frame to evict, or zero.
func (p *Pager) oldestExpanded() frameID {
	for e := &p.expanded; len(e.keys) > p.budget/64+GroupPages; {
		id := p.find(e.keys[0])
		if e.keys = e.keys[1:]; id != 0 && p.frames[id].madeUp && p.evictable(&p.frames[id]) {
			return id
		}
	}
	return 0
}
