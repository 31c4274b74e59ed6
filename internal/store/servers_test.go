package store

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/s3server"
)

func accessTo(server s3server.Server, location string) Access {
	return assert.Must(NewAccess(s3Scheme+location, NewKey(), server.Getenv(server.Addr)))
}

// atOnce returns what each host's call returned.
func atOnce(hosts []*Store, do func(i int, s *Store) error) []error {
	var racers sync.WaitGroup
	outcomes := make([]error, len(hosts))
	for i, s := range hosts {
		racers.Go(func() { outcomes[i] = do(i, s) })
	}
	racers.Wait()
	return outcomes
}

func ownershipOf(number uint32, host int) Ownership {
	return Ownership{Number: number, Since: number, Owner: Host{NewID(), fmt.Sprint("host", host)}}
}

// raceAcrossVersioning turns versioning on under hosts that have just written, and
// lets them race. Every success must last, whether or not the server still honours
// the condition. It leaves versioning suspended.
func raceAcrossVersioning(t *testing.T, server s3server.Server, prefix string, honoured bool) {
	ctx, client, access := t.Context(), assert.Must(server.Client()), accessTo(server, s3server.Bucket+"/"+prefix)
	assert.OK(t, Init(ctx, access))
	hosts := make([]*Store, 5)
	for i := range hosts {
		hosts[i] = openAccess(t, access, Options{Memory: MinMemory})
		assert.OK(t, hosts[i].AddOwnership(ctx, fmt.Sprint("warm", i), ownershipOf(1, i)))
	}
	pushers, takers, late := hosts[:2], hosts[2:4], hosts[4]
	old, oldOwnership := newImage(20).with(0, 20, 1), ownershipOf(1, 0)
	first := pushWhole(t, late, "web", old)
	assert.OK(t, late.AddOwnership(ctx, "web", oldOwnership))

	assert.OK(t, client.EnableVersioning(ctx, s3server.Bucket))
	expectRefusal := func(err, otherwise error) {
		t.Helper()
		if honoured {
			assert.Fails(t, err, otherwise)
			return
		}
		assert.Fails(t, err, ErrUnconditional)
		assert.True(t, "versioning is named", strings.Contains(err.Error(), "versioning"))
	}
	expectRefusal(late.AddOwnership(ctx, "web", ownershipOf(1, 1)), ErrTaken)
	assert.Equal(t, "the deed from before", assert.Must(late.LatestOwnership(ctx, "web", 0)), oldOwnership)

	images, versions := []image{old.with(0, 5, 100), old.with(0, 5, 200)}, make([]Version, 2)
	push := func(i int, s *Store) (err error) {
		versions[i], err = s.Push(ctx, images[i].spec("web", first.Ref), change{old, images[i]})
		return err
	}
	race := func(number uint32, works bool) {
		reader := openAccess(t, access, Options{Memory: MinMemory})
		for i, err := range atOnce(pushers, push) {
			if !works {
				expectRefusal(err, nil)
				continue
			}
			assert.OK(t, err)
			verify(t, reader, assert.Must(reader.Find(ctx, Ref{Name: "web", Number: versions[i].Ref.Number})), images[i])
		}
		ownerships, winners := []Ownership{ownershipOf(number, 0), ownershipOf(number, 1)}, 0
		for i, err := range atOnce(takers, func(i int, s *Store) error { return s.AddOwnership(ctx, "web", ownerships[i]) }) {
			switch {
			case err == nil:
				winners++
				assert.Equal(t, "the winner's deed", assert.Must(reader.LatestOwnership(ctx, "web", 0)), ownerships[i])
			case works:
				assert.Fails(t, err, ErrTaken)
			default:
				expectRefusal(err, nil)
			}
		}
		assert.Equal(t, "a deed has won", winners == 1, works)
		assert.True(t, "no two have", winners < 2)
	}
	race(2, honoured)

	reader := openAccess(t, access, Options{Memory: MinMemory})
	verify(t, reader, assert.Must(reader.Find(ctx, first.Ref)), old)
	assert.True(t, "versions are listed", len(assert.Must(reader.List(ctx, ""))) > 0)
	assert.Equal(t, "bytes that a restore sends", reader.Stats().BytesSent, 0)
	if !honoured {
		assert.Fails(t, reader.Pin(ctx, NewID(), first, "restore"), ErrWriteRefused)
	}

	assert.OK(t, client.SuspendVersioning(ctx, s3server.Bucket))
	race(assert.Must(reader.LatestOwnership(ctx, "web", 0)).Number+1, true)
	assert.Fails(t, late.AddOwnership(ctx, "web", ownershipOf(2, 1)), ErrTaken)
	verifySound(t, reader)
}

// refusedForTheClock opens a store in the year 2000, at which synctest's clock starts.
func refusedForTheClock(t *testing.T, access Access) {
	synctest.Test(t, func(t *testing.T) {
		_, err := Open(t.Context(), access, Options{})
		assert.Fails(t, err, engine.ErrRefused)
		assert.True(t, "the clock is blamed", strings.Contains(err.Error(), "clock") && !errors.Is(err, ErrCredentials))
	})
}
