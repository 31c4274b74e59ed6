package attach

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/attach/ownership"
	"vhost-dedup/internal/testkit/assert"
)

func TestTakeOverFencesEveryWriter(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.Send(t.Context(), "store", "disk", nil))
	c := r.start(plain, Position{})
	assert.OK(t, c.do(dedup.OpWrite, 7))

	r.store.seize()
	assert.Equal(t, "the copy", fault.KindOf(r.CheckCurrent(t.Context())), fault.Conflict)
	for _, op := range []dedup.Op{dedup.OpWrite, dedup.OpDiscard, dedup.OpWriteZeroes, dedup.OpFlush} {
		assert.Fails(t, c.do(op, 8), ErrFenced)
	}
	assert.Equal(t, "the content", c.read(), 7)
	c.leave(true)

	r.restart()
	_, refusal := r.Admit(plain, nil)
	for _, err := range []error{refusal, r.admit(vm).Start(Position{}), r.Change(t.Context(), func() error { return nil })} {
		away, _ := errors.AsType[ownership.AwayError](err)
		assert.Equal(t, "who has the volume", away.Ownership.Owner.Name, "other")
	}
}

func TestUnreadableLocalRecordAdmitsNobodyUntilForced(t *testing.T) {
	r := newRig(t)
	assert.OK(t, r.Send(t.Context(), "store", "disk", nil))
	assert.OK(t, os.Truncate(filepath.Join(r.place.Pool, "travel", r.disk.Serial+".store"), 10))
	r.restart()
	r.expectRefused(plain, r.CheckRecord())
	_, err := r.EndMigration(t.Context(), false)
	assert.Equal(t, "without force", fault.KindOf(err), fault.Damaged)
	assert.True(t, "force says that nobody was told", assert.Must(r.EndMigration(t.Context(), true)) != "")
	r.restart()
	r.start(plain, Position{})
}
