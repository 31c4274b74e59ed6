package dedup

import (
	"errors"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// fixtureRemote repeats a few blocks, to keep the fixture small.
func fixtureRemote() *fakeRemote { return newFakeRemote(slices.Repeat(distinct(0, 8), 128), 1<<40) }

func openManual(dir string, o Options) *Pool {
	return assert.Must(openPool(assert.Must(lockDir(dir, &o)), o, smallLimits()))
}

// fillLazyFixture leaves a half-filled lazy volume and a base in the checkpoint,
// and after it a record of every kind that has to do with those.
func fillLazyFixture(t *testing.T, p *Pool, remote *fakeRemote) {
	t.Helper()
	lazy, pushed := remote.pull(t, p, "lazy"), assert.Must(p.CreateVolume("pushed", 1<<30))
	assert.OK(t, readError(lazy, 0))
	write(t, lazy, 900, distinct(100, 1))
	write(t, pushed, 0, distinct(200, 4))
	push(t, pushed, "first")
	assert.OK(t, p.ledger.Checkpoint())

	push(t, pushed, "second")
	write(t, pushed, 1, distinct(300, 1))
	whole := assert.Must(p.StagePull(t.Context(), Pull{Ref: "whole", Size: 8 * BlockSize, Name: "whole"}))
	write(t, whole, 0, distinct(100, 1))
	assert.OK(t, whole.Publish())
	assert.True(t, "it is filled", !p.tasks("fill")[1].run())
}

func verifyLazyFixture(t *testing.T, dir string) {
	t.Helper()
	report := assert.Must(Check(t.Context(), dir, CheckOptions{Data: true, Repair: true}))
	assert.True(t, "clean", report.Clean() && len(report.Repaired) == 0)

	remote := fixtureRemote()
	p := openManual(dir, Options{Remotes: remote})
	lazy, pushed := assert.Must(p.Volume("lazy")), assert.Must(p.Volume("pushed"))
	expect(t, assert.Must(p.Volume("whole")), 0, slices.Concat(distinct(100, 1), distinct(1, 7)))
	assert.Equal(t, "references", [2]string{lazy.Info().Lazy.Ref, pushed.Info().Base}, [2]string{"remote", "second"})
	expectChanges(t, push(t, pushed, "third"), 1, 1)
	expectChanges(t, push(t, assert.Must(p.Volume("whole")), "fourth"), 0, 1)
	fillAll(t, p)
	assert.Equal(t, "fetched", remote.bytesFetched(), len(remote.content)/2)
	expect(t, lazy, 0, slices.Concat(remote.content[:900*BlockSize], distinct(100, 1), remote.content[901*BlockSize:]))
	assert.OK(t, errors.Join(p.DeleteVolume("lazy"), p.DeleteVolume("pushed"), p.DeleteVolume("whole"), p.Close()))
}

func TestLazyFixturesOpen(t *testing.T) {
	for _, name := range []string{"format2-lazy.tar.gz", "format3-lazy.tar.gz"} {
		dir := t.TempDir()
		unpackInto(t, dir, name)
		verifyLazyFixture(t, dir)
	}
}

func TestCurrentFormatMakesTheSameLazyFixture(t *testing.T) {
	dir, remote := t.TempDir(), fixtureRemote()
	p := openManual(dir, Options{Create: true, Remotes: remote})
	fillLazyFixture(t, p, remote)
	assert.OK(t, p.release())
	saveFixture(t, dir)
	verifyLazyFixture(t, dir)
}
