package store

import (
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// A ownershipWriter plays the hosts of one volume.
type ownershipWriter struct {
	*Store
	t    *testing.T
	last Ownership
}

const movingName = "_moving.disk"

func newOwnershipWriter(t *testing.T) *ownershipWriter {
	w := &ownershipWriter{Store: newDirStore(t), t: t, last: Ownership{Owner: Host{NewID(), "a"}, Since: 1}}
	w.add(1, func(*Ownership) {})
	return w
}

func (w *ownershipWriter) add(count int, change func(*Ownership)) {
	for range count {
		w.last.Number++
		change(&w.last)
		assert.OK(w.t, w.AddOwnership(w.t.Context(), "disk", w.last))
	}
}

// push names a new version in so many records.
func (w *ownershipWriter) push(ownerships int) {
	version := pushWhole(w.t, w.Store, movingName, newImage(1)).Ref
	w.add(ownerships, func(d *Ownership) { d.Version, d.Offered = version, false })
}

func (w *ownershipWriter) forgetOld() {
	assert.OK(w.t, w.ForgetBetween(w.t.Context(), movingName, 0, w.last.Version.Number))
}

// prune returns the numbers of the records that are left before the tail.
func (w *ownershipWriter) prune() (left []uint32) {
	assert.Must(w.Prune(w.t.Context(), PruneOptions{}))
	listed := assert.Must(w.objects.List(w.t.Context(), ownershipPrefix, ""))
	for _, object := range listed[:len(listed)-ownershipTail] {
		_, number, _ := parseNumbered(object.Name)
		left = append(left, number)
	}
	return left
}

func (w *ownershipWriter) expectProblems(numbers ...uint32) {
	w.t.Helper()
	var found []uint32
	for _, problem := range assert.Must(w.Check(w.t.Context(), CheckOptions{})).Problems {
		_, number, _ := parseNumbered(problem.Object)
		found = append(found, number)
	}
	expectNumbers(w.t, "the problems", found, numbers...)
}

func expectNumbers(t *testing.T, what string, got []uint32, want ...uint32) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s are %v, want %v", what, got, want)
	}
}

func (w *ownershipWriter) lose(number uint32) {
	assert.OK(w.t, w.objects.Delete(w.t.Context(), numbered(ownershipsOf("disk"), number)))
}

func TestPruneDeletesOldOwnershipsAndCheckTellsThatFromALoss(t *testing.T) {
	w := newOwnershipWriter(t)
	w.push(5)                                         // 2 to 6
	w.add(1, func(d *Ownership) { d.Offered = true }) // 7, which is taken back
	w.push(3)                                         // 8 to 10
	w.push(2)                                         // 11 and 12
	w.add(1, func(d *Ownership) { d.Owner.ID, d.Since, d.Seized = NewID(), d.Number, true })
	w.push(ownershipTail + 5) // 14 to 50
	w.push(2)
	assert.Equal(t, "the records before the tail while all versions are live", len(w.prune()), 20)

	w.forgetOld()
	for range 2 {
		expectNumbers(t, "the records before the tail", w.prune(), 1, 2, 7, 8, 11, 12, 13, 14)
		w.expectProblems()
	}

	t.Log("late requests take freed numbers")
	for _, late := range []Ownership{{Number: 4, Since: 1, Offered: true}, {Number: 17, Since: 17, Seized: true}} {
		late.Owner, late.Version = w.last.Owner, Ref{movingName, 1, NewID()}
		assert.OK(t, w.AddOwnership(t.Context(), "disk", late))
	}
	w.expectProblems()
	assert.Equal(t, "the latest record", assert.Must(w.LatestOwnership(t.Context(), "disk", 16)), w.last)

	for _, number := range []uint32{1, 13, 30} {
		w.lose(number)
	}
	w.expectProblems(1, 13, 30)
}

func TestCheckNoticesALostNewestOwnership(t *testing.T) {
	w := newOwnershipWriter(t)
	w.push(1)
	w.push(1)
	w.forgetOld()
	w.lose(3)
	w.expectProblems(3)
	assert.Must(w.KeepLast(t.Context(), movingName, 0))
	w.expectProblems()
}

func TestPruneSparesOwnershipsThatItCannotJudge(t *testing.T) {
	w := newOwnershipWriter(t)
	w.push(6)
	pin := NewID()
	assert.OK(t, w.Pin(t.Context(), pin, assert.Must(w.Find(t.Context(), w.last.Version)), "a claimant"))
	w.push(ownershipTail)
	w.forgetOld()
	assert.Equal(t, "the records before the tail while their version is pinned", len(w.prune()), 7)
	assert.OK(t, w.Unpin(t.Context(), pin))

	later := w.last
	later.Number, later.Needs = later.Number+1, 1
	assert.OK(t, w.AddOwnership(t.Context(), "disk", later))
	assert.Equal(t, "the records before the tail of a later release", len(w.prune()), 8)

	w.lose(later.Number)
	assert.OK(t, w.objects.Put(t.Context(), numbered(ownershipsOf("disk"), 4), []byte("damaged")))
	expectNumbers(t, "the records around a damaged one", w.prune(), 1, 2, 4, 5)
	w.expectProblems(4)
}
