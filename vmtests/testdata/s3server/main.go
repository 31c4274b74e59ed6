// Command s3server stands in for S3 inside a guest, which has no network. It knows
// just the requests that a store makes, checks no signature, and keeps the bucket
// "store" in memory.
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"
)

type bucket struct {
	mu      sync.Mutex
	objects map[string][]byte
}

func main() {
	log.Fatal(http.ListenAndServe("127.0.0.1:9000", &bucket{objects: map[string][]byte{}}))
}

func (b *bucket) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	name := strings.TrimPrefix(r.URL.Path, "/store/")
	object, exists := b.objects[name]
	switch query := r.URL.Query(); {
	case r.Method == http.MethodPut && exists && r.Header.Get("If-None-Match") != "":
		w.WriteHeader(http.StatusPreconditionFailed)
	case r.Method == http.MethodPut:
		b.objects[name] = body
	case r.Method == http.MethodDelete:
		delete(b.objects, name)
		w.WriteHeader(http.StatusNoContent)
	case query.Has("list-type"):
		fmt.Fprint(w, "<ListBucketResult>")
		for _, name := range slices.Sorted(maps.Keys(b.objects)) {
			if strings.HasPrefix(name, query.Get("prefix")) && name > query.Get("start-after") {
				fmt.Fprintf(w, "<Contents><Key>%s</Key><Size>%d</Size></Contents>", name, len(b.objects[name]))
			}
		}
		fmt.Fprint(w, "</ListBucketResult>")
	case exists:
		http.ServeContent(w, r, "", time.Now(), bytes.NewReader(object))
	default:
		http.Error(w, "<Error><Code>NoSuchKey</Code></Error>", http.StatusNotFound)
	}
}
