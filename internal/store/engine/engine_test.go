package engine

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func serve(t *testing.T, handler http.HandlerFunc) *S3 {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	s := assert.Must(NewS3(S3Config{Endpoint: server.URL, AccessKeyID: "id", SecretKey: "secret"}, "store", ""))
	t.Cleanup(s.Close)
	return s
}

// failures makes a request of each kind that a prune relies on.
func failures(t *testing.T, s *S3) map[string]error {
	_, get := s.Get(t.Context(), "pins/a", 0, make([]byte, 8))
	_, list := s.List(t.Context(), "pins/", "")
	return map[string]error{"get": get, "list": list, "create": s.Create(t.Context(), "pins/a", [][]byte{{1}})}
}

func TestPageOfAProxyIsNoAnswer(t *testing.T) {
	for _, status := range []int{http.StatusOK, http.StatusNotFound} {
		s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, "<html><body>Back soon</body></html>")
		})
		for verb, err := range failures(t, s) {
			if err == nil || errors.Is(err, ErrNotFound) || errors.Is(err, ErrNoBucket) {
				t.Errorf("%s believed a page with status %d: %v", verb, status, err)
			}
		}
	}
}

func TestRedirectIsNotFollowed(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("another server was asked") }))
	defer other.Close()
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, other.URL, http.StatusTemporaryRedirect)
	})
	for _, err := range failures(t, s) {
		assert.Fails(t, err, ErrRefused)
	}
}

func TestListingIsPutInOrder(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		const entry = "<Contents><Key>%s</Key></Contents>"
		fmt.Fprintf(w, "<ListBucketResult>"+entry+entry+entry+"</ListBucketResult>", "b", "a", "b")
	})
	assert.True(t, "each name comes once, in order", slices.Equal(assert.Must(s.List(t.Context(), "", "")), []Object{{Name: "a"}, {Name: "b"}}))
}

func TestWriteSyncsDirectoriesThatAnotherMade(t *testing.T) {
	root := t.TempDir()
	d := NewDir(root, "config")
	assert.OK(t, d.Create(t.Context(), "config", [][]byte{{1}}))
	assert.OK(t, os.MkdirAll(filepath.Join(root, "versions", "disk"), 0o700))
	var synced []string
	d.sync = func(dir string) error {
		synced = append(synced, dir)
		return nil
	}
	assert.OK(t, d.Create(t.Context(), "versions/disk/1", [][]byte{{1}}))
	assert.True(t, "the whole path is synced", slices.Equal(synced, []string{root + "/versions/disk", root + "/versions", root}))
}

func TestWriteFailsIfTheStoreVanishesUnderIt(t *testing.T) {
	for _, mountPoint := range []bool{false, true} {
		root := filepath.Join(t.TempDir(), "store")
		d := NewDir(root, "config")
		assert.OK(t, errors.Join(os.Mkdir(root, 0o700), os.WriteFile(d.path("config"), nil, 0o600)))
		d.sync = func(string) error { // follows the making of the directory for temporary files
			d.sync = syncDir
			assert.OK(t, os.Rename(root, root+"-away"))
			if mountPoint {
				assert.OK(t, os.MkdirAll(d.path(tempDir), 0o700))
			}
			return nil
		}
		assert.Fails(t, d.Create(t.Context(), "deeds/disk/1", [][]byte{{1}}), ErrNoStore)
		_, err := os.Stat(d.path("deeds/disk/1"))
		assert.Fails(t, err, os.ErrNotExist)
		_, err = os.Stat(root)
		assert.Equal(t, "something is in the store's place", err == nil, mountPoint)
	}
}
