package engine

import (
	"cmp"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// S3Config is all that an S3 engine uses: it looks nowhere else.
type S3Config struct {
	Endpoint     string `json:"endpoint"` // http://HOST[:PORT] or https://HOST[:PORT]
	Region       string `json:"region,omitempty"`
	AccessKeyID  string `json:"access_key_id"`
	SecretKey    string `json:"secret_key"`
	SessionToken string `json:"session_token,omitempty"`
	CABundle     string `json:"ca_bundle,omitempty"` // PEM, trusted in place of the system's authorities
}

// S3 keeps objects under a prefix of a bucket.
type S3 struct {
	core            *minio.Core
	transport       *http.Transport
	bucket, prefix  string
	probes          *probes
	sawDeleteMarker atomic.Bool
	unversioned     atomic.Bool // by the reply to the latest write
}

// NewS3 makes no request.
func NewS3(c S3Config, bucket, prefix string) (*S3, error) {
	u, err := url.Parse(c.Endpoint)
	// The message omits the endpoint, in which someone may have put a password.
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Host == "" || u.User != nil || strings.Trim(u.Path, "/") != "" || u.RawQuery != "" {
		return nil, errors.New("the S3 endpoint must be http://HOST[:PORT] or https://HOST[:PORT]")
	}
	if c.AccessKeyID == "" || c.SecretKey == "" {
		return nil, errors.New("S3 needs an access key and its secret")
	}
	if err := s3utils.CheckValidBucketName(bucket); err != nil {
		return nil, fmt.Errorf("bucket %q: %w", bucket, err)
	}
	transport, err := newTransport(c.CABundle)
	if err != nil {
		return nil, err
	}
	if prefix = strings.Trim(prefix, "/"); prefix != "" {
		prefix += "/"
	}
	s := &S3{transport: transport, bucket: bucket, prefix: prefix, probes: newProbes()}
	s.core, err = minio.NewCore(u.Host, &minio.Options{
		Creds:      credentials.NewStaticV4(c.AccessKeyID, c.SecretKey, c.SessionToken),
		Secure:     u.Scheme == "https",
		Transport:  s3Only{transport, &s.sawDeleteMarker},
		Region:     cmp.Or(c.Region, s3utils.GetRegionFromURL(*u), "us-east-1"),
		MaxRetries: 1,
	})
	if err != nil {
		return nil, fmt.Errorf("S3 endpoint: %w", err)
	}
	// minio-go derives Amazon's host from the region and this, whatever it was given.
	s.core.SetS3EnableDualstack(strings.Contains(u.Hostname(), "dualstack."))
	return s, nil
}

// Get implements Engine.
func (s *S3) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+int64(len(buf))-1); err != nil {
		return 0, err
	}
	body, info, header, err := s.core.GetObject(ctx, s.bucket, s.prefix+name, options)
	if reply := minio.ToErrorResponse(err); reply.StatusCode == http.StatusRequestedRangeNotSatisfiable || reply.Code == "InvalidRange" {
		return 0, nil
	}
	if err != nil {
		return 0, translate(err, reading)
	}
	defer body.Close()
	if info.Size < 0 || offset > 0 && header.Get("Content-Range") == "" {
		return 0, fmt.Errorf("%w: the server does not serve ranges", ErrRefused)
	}
	// Less than the announced length is a broken connection, not a short object.
	return io.ReadFull(body, buf[:min(int64(len(buf)), info.Size)])
}

// Put implements Engine.
func (s *S3) Put(ctx context.Context, name string, parts [][]byte) error {
	_, err := s.put(ctx, name, parts, minio.PutObjectOptions{})
	return translate(err, writing)
}

// A versionID names one write in a bucket with versioning. It is empty in any other.
type versionID string

// putIfAbsent takes the server's word that the name was free. See Create.
func (s *S3) putIfAbsent(ctx context.Context, name string, parts [][]byte) (versionID, error) {
	var options minio.PutObjectOptions
	options.SetMatchETagExcept("*")
	version, err := s.put(ctx, name, parts, options)
	if minio.ToErrorResponse(err).StatusCode == http.StatusNotImplemented {
		return "", ErrUnconditional
	}
	return version, translate(err, writing)
}

// put sends one request, since a multipart upload would lose the condition. The
// checksum lets the server refuse what was harmed on the way.
func (s *S3) put(ctx context.Context, name string, parts [][]byte, options minio.PutObjectOptions) (versionID, error) {
	content := newBody(parts)
	defer content.detach()
	options.DisableContentSha256 = true
	contentSHA256 := hex.EncodeToString(checksum(sha256.New(), parts))
	written, err := s.core.PutObject(ctx, s.bucket, s.prefix+name, content, length(parts), s.contentMD5(parts), contentSHA256, options)
	if err != nil {
		return "", err
	}
	version := versionID(written.VersionID)
	if version == "null" { // versioning is suspended
		version = ""
	}
	s.unversioned.Store(version == "")
	return version, nil
}

// smallObject is a size up to which an MD5 costs next to nothing.
const smallObject = 64 << 10

// contentMD5 is for Object Lock, which demands it. It is slow, so a large object goes
// without it where there is no versioning, and therefore no Object Lock.
func (s *S3) contentMD5(parts [][]byte) string {
	if length(parts) > smallObject && s.unversioned.Load() {
		return ""
	}
	return base64.StdEncoding.EncodeToString(checksum(md5.New(), parts))
}

// Delete implements Engine.
func (s *S3) Delete(ctx context.Context, name string) error {
	err := translate(s.core.RemoveObject(ctx, s.bucket, s.prefix+name, minio.RemoveObjectOptions{}), deleting)
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// KeepsDeleted reports whether a Delete has only hidden its object, as one does
// in a bucket that has or had versioning.
func (s *S3) KeepsDeleted() bool { return s.sawDeleteMarker.Load() }

// List implements Engine.
func (s *S3) List(ctx context.Context, prefix, after string) ([]Object, error) {
	options := minio.ListObjectsOptions{Prefix: s.prefix + prefix, Recursive: true, FetchOwner: new(false)}
	if after != "" {
		options.StartAfter = s.prefix + after
	}
	var found []Object
	for object := range s.core.ListObjectsIter(ctx, s.bucket, options) {
		switch name, ours := strings.CutPrefix(object.Key, s.prefix); {
		case object.Err != nil:
			return nil, translate(object.Err, listing)
		case len(found) == MaxListing:
			return nil, errLongListing
		case ours && name > after && strings.HasPrefix(name, prefix):
			found = append(found, Object{name, object.Size})
		}
	}
	// Not every server lists in order, and the numbering of slots relies on it.
	return inOrder(found), ctx.Err() // the iterator ends in silence when ctx does
}

// Folders implements Engine.
func (s *S3) Folders(ctx context.Context, prefix string) ([]string, error) {
	var found []string
	for object := range s.core.ListObjectsIter(ctx, s.bucket, minio.ListObjectsOptions{Prefix: s.prefix + prefix, FetchOwner: new(false)}) {
		rest, ours := strings.CutPrefix(object.Key, s.prefix+prefix)
		switch name, _, isFolder := strings.Cut(rest, "/"); {
		case object.Err != nil:
			return nil, translate(object.Err, listing)
		case len(found) == MaxListing:
			return nil, errLongListing
		case ours && isFolder:
			found = append(found, name)
		}
	}
	slices.Sort(found)
	return slices.Compact(found), ctx.Err()
}

// Close implements Engine.
func (s *S3) Close() { s.transport.CloseIdleConnections() }
