package cache

import (
	"math/bits"
	"slices"
)

// maxLenders bounds the pages that stand ready for one block. A few let the
// block outlive one guest's exit or eviction; more would only slow searches.
const maxLenders = 4

// buckets chains lendable entries by key, newest first. It grows by linear
// hashing, one bucket at a time, so that no insertion pauses the readers.
type buckets struct {
	heads slabs[entryID]
}

func (b *buckets) head(k key) *entryID {
	mask := uint64(1)<<bits.Len64(b.heads.length) - 1
	i := uint64(k) & mask
	if i >= b.heads.length {
		i &= mask >> 1
	}
	return b.heads.at(uint32(i))
}

// bucketKey keeps a guest's private pages apart from everyone else's, so that
// they neither displace lenders nor lengthen the search for one.
func (t *table) bucketKey(id entryID) key {
	e := t.at(id)
	if e.is(private) {
		return e.key ^ t.groupOf(id).guest.salt
	}
	return e.key
}

func (t *table) link(id entryID) {
	if uint64(t.linked) >= t.buckets.heads.length && !t.addBucket() {
		return
	}
	e, head := t.at(id), t.buckets.head(t.bucketKey(id))
	var rivals [maxLenders]entryID
	n := 0
	for other := *head; other != 0 && n < maxLenders; other = t.at(other).next {
		if o := t.at(other); o.key == e.key && o.is(private) == e.is(private) {
			rivals[n] = other
			n++
		}
	}
	if n == maxLenders {
		t.unlink(t.leastUseful(&rivals, t.groupOf(id).guest))
	}
	e.next, *head = *head, id
	e.flags |= linked
	t.linked++
}

// leastUseful picks the lender to give way to one from newcomer. It prefers one
// whose guest would still lend, so that no guest can push the others out; then
// one without a hint; then the newest, since a page that has lasted is likelier
// to be cached than to be a passing buffer.
func (t *table) leastUseful(rivals *[maxLenders]entryID, newcomer *guest) (victim entryID) {
	best := -1
	for _, id := range rivals {
		g, score := t.groupOf(id).guest, 0
		for _, other := range rivals {
			if g == newcomer || other != id && t.groupOf(other).guest == g {
				score = 2
			}
		}
		if !t.at(id).is(hinted) {
			score++
		}
		if score > best {
			victim, best = id, score
		}
	}
	return victim
}

func (t *table) unlink(id entryID) {
	link := t.buckets.head(t.bucketKey(id))
	for *link != id {
		link = &t.at(*link).next
	}
	e := t.at(id)
	*link, e.next = e.next, 0
	e.flags &^= linked
	t.linked--
}

// addBucket splits one bucket in two, keeping the order of each half.
func (t *table) addBucket() bool {
	heads := &t.buckets.heads
	added := heads.length
	if !heads.extend(1) {
		return false
	}
	if added == 0 {
		return true
	}
	fresh := heads.at(uint32(added))
	link, tail := heads.at(uint32(added&^(1<<(bits.Len64(added)-1)))), fresh
	for id := *link; id != 0; id = *link {
		if e := t.at(id); t.buckets.head(t.bucketKey(id)) == fresh {
			*link, *tail = e.next, id
			tail, e.next = &e.next, 0
		} else {
			link = &e.next
		}
	}
	return true
}

// lender returns the best page with key k that reader may borrow and that is
// not among tried. With ownOnly, it must be one of reader's own.
func (t *table) lender(k key, reader *guest, ownOnly bool, tried []entryID) entryID {
	if t.linked == 0 {
		return 0
	}
	id := t.search(*t.buckets.head(k), k, reader, ownOnly, tried)
	if id == 0 && reader.private {
		id = t.search(*t.buckets.head(k ^ reader.salt), k, reader, true, tried)
	}
	return id
}

func (t *table) search(id entryID, k key, reader *guest, ownOnly bool, tried []entryID) (found entryID) {
	for ; id != 0; id = t.at(id).next {
		e := t.at(id)
		if e.key != k || slices.Contains(tried, id) {
			continue
		}
		if g := t.groupOf(id).guest; g.memory == nil || g != reader && (ownOnly || e.is(private) || g.hiding > 0) {
			continue
		}
		// A hinted page is known to be cached; any other may have been reused.
		if e.is(hinted) {
			return id
		}
		if found == 0 {
			found = id
		}
	}
	return found
}
