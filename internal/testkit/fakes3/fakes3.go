// Package fakes3 stands in for S3 where no real server can run, or would fail in
// the way that a test needs. It knows just the requests that a store makes, checks
// no signature, and keeps the bucket "store" in memory.
package fakes3

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// Bucket is an http.Handler. The zero value is empty, and has no versioning.
type Bucket struct {
	Versioning       atomic.Bool
	IgnoresCondition atomic.Bool // If-None-Match

	mu      sync.Mutex
	objects map[string][]version // oldest first
	writes  int
}

type version struct {
	id           string
	content      []byte
	deleteMarker bool
}

func (v version) etag() string { return fmt.Sprintf(`"%x"`, md5.Sum(v.content)) }

// Refuse answers with one of S3's errors.
func Refuse(w http.ResponseWriter, status int, code, message string) {
	http.Error(w, fmt.Sprintf("<Error><Code>%s</Code><Message>%s</Message></Error>", code, message), status)
}

// Versions returns how many an object has, delete markers included.
func (b *Bucket) Versions(name string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.objects[name])
}

func (b *Bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.objects == nil {
		b.objects = map[string][]version{}
	}
	name := strings.TrimPrefix(r.URL.Path, "/store/")
	object, exists := b.current(name)
	switch query := r.URL.Query(); {
	case r.Method == http.MethodPut && exists && r.Header.Get("If-None-Match") != "" && !b.IgnoresCondition.Load():
		w.WriteHeader(http.StatusPreconditionFailed)
	case r.Method == http.MethodPut:
		b.add(w, name, version{content: body})
	case r.Method == http.MethodDelete:
		b.remove(w, name, query.Get("versionId"))
	case query.Has("list-type"):
		b.list(w, query.Get("prefix"), query.Get("start-after"))
	case query.Has("versions"):
		b.listVersions(w, query.Get("prefix"))
	case exists:
		http.ServeContent(w, r, "", time.Now(), bytes.NewReader(object.content))
	default:
		Refuse(w, http.StatusNotFound, "NoSuchKey", "")
	}
}

func (b *Bucket) current(name string) (v version, exists bool) {
	if versions := b.objects[name]; len(versions) > 0 {
		v = versions[len(versions)-1]
		return v, !v.deleteMarker
	}
	return v, false
}

func (b *Bucket) add(w http.ResponseWriter, name string, v version) {
	if b.writes++; b.Versioning.Load() {
		v.id = strconv.Itoa(b.writes)
		w.Header().Set("X-Amz-Version-Id", v.id)
	} else {
		v.id = "null"
		delete(b.objects, name)
	}
	b.objects[name] = append(b.objects[name], v)
	w.Header().Set("ETag", v.etag())
}

func (b *Bucket) remove(w http.ResponseWriter, name, id string) {
	switch {
	case id != "":
		b.objects[name] = slices.DeleteFunc(b.objects[name], func(v version) bool { return v.id == id })
	case b.Versioning.Load():
		b.add(w, name, version{deleteMarker: true})
		w.Header().Set("X-Amz-Delete-Marker", "true")
	default:
		delete(b.objects, name)
	}
	w.WriteHeader(http.StatusNoContent)
}

func (b *Bucket) names(prefix string) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(b.objects)), func(name string) bool { return !strings.HasPrefix(name, prefix) })
}

func (b *Bucket) list(w io.Writer, prefix, after string) {
	fmt.Fprint(w, "<ListBucketResult>")
	for _, name := range b.names(prefix) {
		if v, exists := b.current(name); exists && name > after {
			fmt.Fprintf(w, "<Contents><Key>%s</Key><Size>%d</Size></Contents>", name, len(v.content))
		}
	}
	fmt.Fprint(w, "</ListBucketResult>")
}

func (b *Bucket) listVersions(w io.Writer, prefix string) {
	fmt.Fprint(w, "<ListVersionsResult>")
	for _, name := range b.names(prefix) {
		for _, v := range slices.Backward(b.objects[name]) {
			element := "Version"
			if v.deleteMarker {
				element = "DeleteMarker"
			}
			fmt.Fprintf(w, "<%s><Key>%s</Key><VersionId>%s</VersionId><ETag>%s</ETag></%[1]s>", element, name, v.id, v.etag())
		}
	}
	fmt.Fprint(w, "</ListVersionsResult>")
}
