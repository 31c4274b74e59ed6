package engine

import (
	"cmp"
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/minio/minio-go/v7"
	"golang.org/x/sync/semaphore"
)

// Probe is an object that S3 writes again and again with If-None-Match, to see
// the server refuse. It means nothing else.
const Probe = "probe"

const (
	// proofLasts is how long a server is trusted after it has refused a probe.
	proofLasts = 20 * time.Second
	// withdrawFor is how long a Create, even a cancelled one, tries to take a write back.
	withdrawFor = 20 * time.Second
	// maxVersions is how many of an object's newest versions are searched for one's own.
	maxVersions = 1000
)

var (
	errVersioning = fmt.Errorf("%w: the bucket has versioning turned on, and this server then ignores the condition; "+
		"suspend versioning to write again (restores work as it is)", ErrUnconditional)
	errVersioningChanged = errors.New("the bucket's versioning was changed during a write")
)

// A proof says that the server honoured the condition at some time.
type proof struct {
	at        time.Time
	versioned bool // it has been seen to do so for an object with a version ID
}

func (p proof) recent() bool { return time.Since(p.at) < proofLasts/2 }

func (p proof) valid() bool { return time.Since(p.at) < proofLasts }

func (p proof) validIfVersioned() bool { return p.versioned && p.valid() }

// probes run one at a time, and all writers share the outcome.
type probes struct {
	running *semaphore.Weighted
	latest  atomic.Pointer[proof]
}

func newProbes() *probes {
	p := &probes{running: semaphore.NewWeighted(1)}
	p.latest.Store(&proof{})
	return p
}

// Create implements Engine. A server may begin to ignore the condition at any
// time, as Ceph does when versioning is turned on.
//
// Invariant: a write is sent only under a valid proof, and one that gets a version
// ID succeeds only under a proof that was made with versioning on. Otherwise two
// hosts could both be told that they have created one name.
func (s *S3) Create(ctx context.Context, name string, parts [][]byte) error {
	if err := s.prove(ctx, proof.valid, false); err != nil {
		if errors.Is(err, errVersioning) {
			// An earlier attempt may have arrived, and lost its reply.
			return s.withdraw(ctx, name, parts, "", err)
		}
		return err
	}
	// A busy writer renews the proof beside its writes, and so never waits for one.
	renewal := make(chan error, 1)
	go func() { renewal <- s.prove(ctx, proof.recent, false) }()
	version, err := s.putIfAbsent(ctx, name, parts)
	doubt := <-renewal
	if err != nil {
		return err
	}
	if version == "" {
		return doubt
	}
	if doubt == nil {
		doubt = s.prove(ctx, proof.validIfVersioned, true)
	}
	if doubt != nil {
		return s.withdraw(ctx, name, parts, version, doubt)
	}
	return nil
}

// prove probes the server, unless the latest proof is enough.
func (s *S3) prove(ctx context.Context, enough func(proof) bool, versioned bool) error {
	if enough(*s.probes.latest.Load()) {
		return nil
	}
	if err := s.probes.running.Acquire(ctx, 1); err != nil {
		return err
	}
	defer s.probes.running.Release(1)
	latest := *s.probes.latest.Load()
	if enough(latest) {
		return nil
	}
	began, err := time.Now(), error(nil)
	if versioned && !latest.versioned {
		err = s.versionProbe(ctx)
	}
	if err == nil {
		err = s.probe(ctx)
	}
	if err != nil {
		s.probes.latest.Store(&proof{})
		return err
	}
	s.probes.latest.Store(&proof{began, versioned || latest.versioned})
	return nil
}

var probeContent = [][]byte{[]byte("vhost-dedup tests conditional writes on this object.\n")}

// versionProbe gives the probe's object a version ID, which shows that versioning is still on.
func (s *S3) versionProbe(ctx context.Context) error {
	version, err := s.put(ctx, Probe, probeContent, minio.PutObjectOptions{})
	if err == nil && version == "" {
		return errVersioningChanged
	}
	return translate(err, writing)
}

// probe costs one request that changes nothing, where all is well and the object exists.
func (s *S3) probe(ctx context.Context) error {
	var versions []versionID
	for range 2 {
		switch version, err := s.putIfAbsent(ctx, Probe, probeContent); {
		case errors.Is(err, ErrExists):
			return nil
		case err != nil:
			return err
		case version != "":
			versions = append(versions, version)
		}
	}
	if len(versions) == 0 {
		return ErrUnconditional
	}
	for _, version := range versions {
		_ = s.deleteVersion(ctx, Probe, version) // a daemon that keeps trying would pile them up
	}
	return errVersioning
}

func (s *S3) deleteVersion(ctx context.Context, name string, version versionID) error {
	return translate(s.core.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{VersionID: string(version)}), deleting)
}

// withdraw deletes the versions by which a Create hides another's object, and
// returns the cause of its failure. A write that came first stays, like any whose
// outcome is unknown: others may have read it. known is its version, if it has one.
func (s *S3) withdraw(ctx context.Context, name string, parts [][]byte, known versionID, cause error) error {
	if known != "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), withdrawFor)
		defer cancel()
	}
	err := NewClient(s, nil).retry(ctx, func() error {
		hiding, err := s.hidingVersions(ctx, name, parts, known)
		if isPermanent(err) && known != "" && errors.Is(cause, ErrUnconditional) {
			hiding, err = []versionID{known}, nil // to hide another's success is worse than to lose a failed write
		}
		for _, version := range hiding {
			known = cmp.Or(known, version)
			err = cmp.Or(err, s.deleteVersion(ctx, name, version))
		}
		return err
	})
	if err != nil && known != "" {
		return fmt.Errorf("%w; version %.80q of %s may hide another host's: if the object has an older version, delete this one, which failed here: %s",
			cause, known, s.prefix+name, err.Error())
	}
	return cause
}

// hidingVersions returns the versions with some content that lie above one with another.
func (s *S3) hidingVersions(ctx context.Context, name string, parts [][]byte, known versionID) (hiding []versionID, err error) {
	var own []versionID
	etag, seen := hex.EncodeToString(checksum(md5.New(), parts)), 0
	// An object's versions come newest first, and before those of any longer name.
	for v := range s.core.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: s.prefix + name, Recursive: true, WithVersions: true}) {
		switch seen++; {
		case v.Err != nil:
			return nil, translate(v.Err, listing)
		case v.Key != s.prefix+name || v.IsDeleteMarker || seen > maxVersions:
			return hiding, nil
		case versionID(v.VersionID) == known || strings.Trim(v.ETag, `"`) == etag:
			own = append(own, versionID(v.VersionID))
		default:
			hiding = slices.Clone(own)
		}
	}
	return hiding, ctx.Err()
}
