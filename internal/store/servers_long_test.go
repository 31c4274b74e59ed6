//go:build long

package store

import (
	"fmt"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/s3server"
)

const versioningRounds = 10

func exerciseServer(t *testing.T, server s3server.Server, location string) {
	exercise(t, s3Scheme+location, server.Getenv(server.Addr))
}

func makeLockedBucket(t *testing.T, server s3server.Server) string {
	client := assert.Must(server.Client())
	assert.OK(t, client.MakeBucket(t.Context(), "locked", minio.MakeBucketOptions{ObjectLocking: true}))
	assert.OK(t, client.SetObjectLockConfig(t.Context(), "locked", new(minio.Compliance), new(uint(1)), new(minio.Days)))
	return "locked"
}

// expectKeepsDeleted prunes a version in a bucket that has or had versioning.
func expectKeepsDeleted(t *testing.T, access Access) {
	assert.OK(t, Init(t.Context(), access))
	pusher, pruner := openAccess(t, access, Options{}), openAccess(t, access, Options{})
	pushWhole(t, pusher, "disk", newImage(20).with(0, 20, 1))
	assert.Must(pusher.KeepLast(t.Context(), "disk", 0))
	assert.True(t, "packs are deleted, but not called free", mustPrune(t, pruner).DeletedPacks > 0 && pruner.KeepsDeleted())
}

func TestVersionedCeph(t *testing.T) {
	t.Parallel()
	server := ceph.ForTest(t, ceph.Config{}).Server
	for round := range versioningRounds {
		raceAcrossVersioning(t, server, fmt.Sprint("race", round), false)
	}
	exerciseServer(t, server, ceph.Bucket+"/suspended")
	expectKeepsDeleted(t, accessTo(server, ceph.Bucket+"/kept"))

	assert.OK(t, assert.Must(server.Client()).EnableVersioning(t.Context(), ceph.Bucket))
	for _, location := range []string{ceph.Bucket + "/new", makeLockedBucket(t, server)} {
		err := Init(t.Context(), accessTo(server, location))
		assert.Fails(t, err, ErrUnconditional)
		assert.True(t, "versioning is named", strings.Contains(err.Error(), "versioning"))
	}
}

func TestSeaweedFS(t *testing.T) {
	t.Parallel()
	server := s3server.SeaweedFS(t)
	exerciseServer(t, server, s3server.Bucket+"/plain")
	for round := range versioningRounds {
		raceAcrossVersioning(t, server, fmt.Sprint("race", round), true)
	}
	assert.OK(t, assert.Must(server.Client()).EnableVersioning(t.Context(), s3server.Bucket))
	exerciseServer(t, server, s3server.Bucket+"/versioned")
	expectKeepsDeleted(t, accessTo(server, s3server.Bucket+"/kept"))
	exerciseServer(t, server, makeLockedBucket(t, server))
}

func TestRcloneIsRefused(t *testing.T) {
	t.Parallel()
	access := accessTo(s3server.Rclone(t), s3server.Bucket)
	for range 2 { // the first leaves nothing in the way of the second
		err := Init(t.Context(), access)
		assert.Fails(t, err, ErrUnconditional)
		assert.True(t, "versioning is not blamed", !strings.Contains(err.Error(), "versioning"))
	}
	refused(t, access, ErrNoStore)
}
