package engine

import (
	"context"
	"crypto/md5"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakes3"
	"vhost-dedup/internal/testkit/share"
)

func expectWords(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want an error with %q", err, words)
	}
}

func TestRefusalOfAServerNamesItsCause(t *testing.T) {
	for _, c := range []struct {
		status        int
		code, message string
		skew          time.Duration
		kind          error
		words         string
	}{
		{403, "InvalidObjectState", "", 0, ErrRefused, "archived"},
		{403, "RequestTimeTooSkewed", "", 0, ErrRefused, "clock"},
		{403, "AccessDenied", "", 2 * time.Hour, ErrRefused, "behind the server's"},
		{403, "SignatureDoesNotMatch", "", -2 * time.Hour, ErrRefused, "ahead of the server's"},
		{403, "AccessDenied", "", 0, ErrDenied, "these credentials write"},
		{403, "AccessDenied", "Access Denied because object protected by object lock.", 0, ErrRefused, "Object Lock"},
		{400, "InvalidRequest", "Object is WORM protected and cannot be overwritten", 0, ErrRefused, "Object Lock"},
		{403, "RetentionPolicyNotMet", "", 0, ErrRefused, "retention"},
		{403, "AccessDenied", "is not authorized to perform: kms:GenerateDataKey", 0, ErrDenied, "KMS key"},
		{403, "UserSuspended", "", 0, ErrDenied, "suspended"},
		{403, "AccessDenied", "storage cap exceeded", 0, ErrRefused, "cap"},
		{400, "ExpiredToken", "", 0, ErrCredentials, "expired"},
		{403, "InvalidAccessKeyId", "", 0, ErrCredentials, "no such access key"},
		{403, "SignatureDoesNotMatch", "", 0, ErrCredentials, "secret key"},
		{413, "", "", 0, ErrRefused, "size of requests"},
		{301, "PermanentRedirect", "", 0, ErrRefused, "another region"},
	} {
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Date", time.Now().Add(c.skew).UTC().Format(http.TimeFormat))
			fakes3.Refuse(w, c.status, c.code, c.message+" SECRET")
		})
		err := NewClient(s, nil).Create(t.Context(), "pins/a", []byte{1})
		assert.Fails(t, err, c.kind)
		assert.Fails(t, err, ErrWriteRefused)
		expectWords(t, err, c.words)
		assert.Equal(t, c.code+" blames the credentials", errors.Is(err, ErrCredentials), errors.Is(c.kind, ErrCredentials))
		assert.True(t, "the server's message is not repeated", !strings.Contains(err.Error(), "SECRET"))
	}
	expectWords(t, translate(&tls.CertificateVerificationError{Err: x509.CertificateInvalidError{Reason: x509.Expired}}, reading), "clock")
}

func TestOnlyARefusedWriteIsCalledOne(t *testing.T) {
	c := NewClient(serve(t, func(w http.ResponseWriter, _ *http.Request) { fakes3.Refuse(w, 403, "AccessDenied", "") }), nil)
	_, read := c.Get(t.Context(), "a", 0, make([]byte, 1))
	expectWords(t, read, "these credentials read")
	unmounted := NewClient(NewDir(t.TempDir(), "config"), nil).Put(t.Context(), "pins/a", []byte{1})
	assert.Fails(t, unmounted, ErrNoStore)
	assert.True(t, "neither is one", !errors.Is(read, ErrWriteRefused) && !errors.Is(unmounted, ErrWriteRefused))
	assert.Fails(t, c.Delete(t.Context(), "a"), ErrWriteRefused)
}

func TestWriteHasTheChecksumThatObjectLockDemands(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"0"`)
		w.Header().Set("X-Amz-Version-Id", "1")
		if sum := md5.Sum(assert.Must(io.ReadAll(r.Body))); r.Header.Get("Content-MD5") != base64.StdEncoding.EncodeToString(sum[:]) {
			fakes3.Refuse(w, http.StatusBadRequest, "InvalidRequest", "")
		}
	})
	large := make([]byte, 2*smallObject)
	for _, parts := range [][][]byte{{large}, {{1, 2}, {3}}, {{1}, large}} {
		assert.OK(t, s.Put(t.Context(), "a", parts))
	}
	assert.Equal(t, "the MD5 of a large object without versioning", newRig(t).contentMD5([][]byte{large}), "")
}

func TestEndpointStaysAsGiven(t *testing.T) {
	for _, host := range []string{
		"s3.dualstack.eu-west-1.amazonaws.com", "s3.eu-west-1.amazonaws.com",
		"s3-fips.dualstack.us-east-2.amazonaws.com", "s3.dualstack.cn-north-1.amazonaws.com.cn",
	} {
		s := assert.Must(NewS3(S3Config{Endpoint: "https://" + host, AccessKeyID: "id", SecretKey: "secret"}, "bucket", ""))
		s.transport.DialContext = func(_ context.Context, _, address string) (net.Conn, error) {
			return nil, errors.New("no connection is made to " + strings.TrimPrefix(address, "bucket."))
		}
		_, err := s.Get(t.Context(), "config", 0, make([]byte, 1))
		expectWords(t, err, "no connection is made to "+host+":443")
	}
}

func TestRefusalOfAFilesystemNamesItsCause(t *testing.T) {
	err := NewDir(share.Mount(t, share.Faults{NoLinks: true})).Create(t.Context(), "config", [][]byte{{1}})
	assert.Fails(t, err, ErrUnsupported)
	expectWords(t, err, "no hard links")

	d := NewDir(t.TempDir())
	d.sync = func(string) error { return syncDir("/proc") } // which has no fsync
	for range 2 {                                           // the second finds the directories made
		assert.Fails(t, d.Make(), ErrUnsupported)
		expectWords(t, d.Make(), "lacks fsync")
	}

	dir := t.TempDir()
	assert.OK(t, os.Chmod(dir, 0o500))
	file := filepath.Join(dir, "pins", "a")
	for words, failure := range map[string]error{
		dir + " belongs to user": &fs.PathError{Op: "mkdir", Path: file, Err: syscall.EACCES},
		"has mode 0500":          &os.LinkError{Op: "link", New: file, Err: syscall.EACCES},
		"lacks the call rename":  &os.LinkError{Op: "rename", New: file, Err: syscall.ENOSYS},
		"one filesystem":         &os.LinkError{Op: "link", New: file, Err: syscall.EXDEV},
		"retention":              &fs.PathError{Op: "remove", Path: file, Err: syscall.EPERM},
		"read-only":              &fs.PathError{Op: "open", Path: file, Err: syscall.EROFS},
		"too large":              &fs.PathError{Op: "write", Path: file, Err: syscall.EFBIG},
	} {
		assert.Fails(t, explain(failure), ErrRefused)
		expectWords(t, explain(failure), words)
	}
}

func TestOtherSpellingOfAFolderIsAbsent(t *testing.T) {
	ctx, content := t.Context(), [][]byte{{1}}
	for _, ignoresCase := range []bool{false, true} {
		d := NewDir(share.Mount(t, share.Faults{IgnoresCase: ignoresCase}), "config")
		for _, name := range []string{"config", "versions/web/1", "versions/web/old/1"} {
			assert.OK(t, d.Create(ctx, name, content))
		}
		for _, folder := range []string{"versions/WEB/", "versions/Web/", "versions/web./"} {
			_, err := d.Get(ctx, folder+"1", 0, make([]byte, 1))
			assert.Fails(t, err, ErrNotFound)
			_, err = d.Get(ctx, folder+"old/1", 0, make([]byte, 1))
			assert.Fails(t, err, ErrNotFound)
			assert.Equal(t, "objects in "+folder, len(assert.Must(d.List(ctx, folder, ""))), 0)
			assert.Equal(t, "folders in "+folder, len(assert.Must(d.Folders(ctx, folder))), 0)
			assert.OK(t, d.Delete(ctx, folder+"1"))
			for _, err := range []error{d.Create(ctx, folder+"2", content), d.Put(ctx, folder+"1", content)} {
				if !ignoresCase {
					assert.OK(t, err)
					continue
				}
				assert.Fails(t, err, ErrNameClash)
				expectWords(t, err, `for "web"`)
			}
		}
		assert.Equal(t, "objects of the first spelling", len(assert.Must(d.List(ctx, "versions/web/", ""))), 2)
	}
}
