package store

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

// pushTaken pushes content that a volume had some seconds ago.
func pushTaken(t *testing.T, s *Store, source string, ago, sequence int) Version {
	t.Helper()
	spec := newImage(1).spec("disk", Ref{})
	spec.Settings = map[string]string{
		SettingSource: source, SettingTaken: strconv.FormatInt(time.Now().Unix()-int64(ago), 10), SettingSequence: strconv.Itoa(sequence),
	}
	spec.Follow = func(Version, map[string]string) error { return nil }
	return assert.Must(s.Push(t.Context(), spec, change{}))
}

func TestLatePushIsNotTheLatest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, ctx := newBucket(t).host(t), t.Context()
		latest := func() uint32 { return assert.Must(s.Find(ctx, Ref{Name: "disk"})).Ref.Number }
		pushTaken(t, s, "x", 30, 1)
		newest := pushTaken(t, s, "x", 10, 5)
		assert.True(t, "an earlier second is late", pushTaken(t, s, "x", 20, 2).Late())
		assert.True(t, "so is an earlier one of the same second", pushTaken(t, s, "x", 10, 4).Late())
		assert.True(t, "and the oldest", pushTaken(t, s, "x", 40, 0).Late())
		assert.Equal(t, "latest", latest(), 2)
		assert.Equal(t, "forgotten", fmt.Sprint(assert.Must(s.KeepLast(ctx, "disk", 3))), "[disk@1 disk@5]")
		assert.OK(t, s.Forget(ctx, newest.Ref))
		assert.Equal(t, "latest of the rest", latest(), 4)

		pushTaken(t, s, "x", -3600, 6)
		assert.True(t, "a clock that was ahead makes nothing late", !pushTaken(t, s, "x", 0, 7).Late())
		assert.Equal(t, "latest", latest(), 7)
	})
}

func TestPushSeesAVersionThatOvertakesIt(t *testing.T) {
	b, m, refusal := newBucket(t), newImage(1), errors.New("refused")
	slow, g := b.gatedHost(t, "create", versionsPrefix, true)
	spec := m.spec("disk", Ref{})
	spec.Follow = func(Version, map[string]string) error { return refusal }
	wait := background(func() (Version, error) { return slow.Push(t.Context(), spec, change{}) })
	<-g.reached
	pushWhole(t, b.host(t), "disk", m)
	close(g.opened)
	_, err := wait()
	assert.Fails(t, err, refusal)
	assert.Equal(t, "slots and leases", len(b.list(versionsPrefix, ""))+len(b.list(leasesPrefix, "")), 1)
}

func TestKeepLastCountsEachVolumeApart(t *testing.T) {
	// A version is POOL/SERIAL, as an earlier release wrote it, or POOL/SERIAL/SOURCE.
	for versions, forgotten := range map[string]string{
		"p/a/a p/s/b p/a/a p/a/a p/t/b": "[disk@1 disk@2 disk@3]",
		"p/a q/b p/a p/a":               "[disk@1 disk@3]",
		"p/a p/a p/b p/b":               "[disk@1 disk@3]",
		"p/s1 p/s2 q/s3 p/s4":           "[disk@1 disk@2]",
		"p/s1 p/s2 q/s3 p/s4/a":         "[disk@1 disk@2]",
		"p/a q/a/a":                     "[disk@1]",
	} {
		s := newBucket(t).host(t)
		for text := range strings.FieldsSeq(versions) {
			spec := newImage(1).spec("disk", Ref{})
			spec.Settings = map[string]string{}
			for i, value := range strings.Split(text, "/") {
				spec.Settings[[]string{SettingPool, SettingSerial, SettingSource}[i]] = value
			}
			assert.Must(s.Push(t.Context(), spec, change{}))
		}
		assert.Equal(t, versions, fmt.Sprint(assert.Must(s.KeepLast(t.Context(), "disk", 1))), forgotten)
	}
}

func TestPushIsLateAlsoAfterALostVersion(t *testing.T) {
	b := newBucket(t)
	s := b.host(t)
	pushTaken(t, s, "x", 20, 2)
	pushTaken(t, s, "x", 10, 3)
	delete(b.objects, slot{name: "disk", number: 2}.object())
	assert.True(t, "it is late", pushTaken(t, s, "x", 30, 1).Late())
}

func TestVolumesCanBeCountedTogether(t *testing.T) {
	s := newBucket(t).host(t)
	for _, source := range []string{"x", "y", "z"} {
		pushTaken(t, s, source, 0, 0)
	}
	assert.Equal(t, "forgotten apart", len(assert.Must(s.KeepLast(t.Context(), "disk", 1))), 0)
	assert.Equal(t, "together", fmt.Sprint(assert.Must(s.KeepLastOfAll(t.Context(), "disk", 1))), "[disk@1 disk@2]")
}
