package store

import (
	"bytes"
	"context"
	"slices"
	"strings"
	"sync"
	"testing"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/testkit/assert"
)

// A bucket is objects in memory.
type bucket struct {
	mu      sync.Mutex
	objects map[string][]byte
}

func newBucket(t testing.TB) *bucket {
	b := &bucket{objects: map[string][]byte{}}
	assert.OK(t, initialize(t.Context(), link{bucket: b}, testKey))
	return b
}

func (b *bucket) list(prefix, after string) (found []engine.Object) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name, object := range b.objects {
		if strings.HasPrefix(name, prefix) && name > after {
			found = append(found, engine.Object{Name: name, Size: int64(len(object))})
		}
	}
	slices.SortFunc(found, func(a, b engine.Object) int { return strings.Compare(a.Name, b.Name) })
	return found
}

// A request can be carried out at any time, or never.
type request struct {
	verb, name string
	apply      func() error
}

func (r request) is(verb, prefix string) bool {
	return r.verb == verb && strings.HasPrefix(r.name, prefix)
}

// A link is one host's way to a bucket, with a network that decides about each request.
type link struct {
	bucket  *bucket
	network func(ctx context.Context, r request) error
	// duringList, if not nil, runs within each listing, which then shows only
	// what was there both before and after.
	duringList func()
}

func (l link) send(ctx context.Context, verb, name string, do func(objects map[string][]byte) error) error {
	r := request{verb, name, func() error {
		l.bucket.mu.Lock()
		defer l.bucket.mu.Unlock()
		return do(l.bucket.objects)
	}}
	if l.network == nil {
		return r.apply()
	}
	return l.network(ctx, r)
}

func (l link) Get(ctx context.Context, name string, offset int64, buf []byte) (int, error) {
	var object []byte
	err := l.send(ctx, "get", name, func(objects map[string][]byte) error {
		if object = objects[name]; object == nil {
			return engine.ErrNotFound
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	return copy(buf, object[min(offset, int64(len(object))):]), nil
}

func (l link) Create(ctx context.Context, name string, parts [][]byte) error {
	object := bytes.Join(parts, nil)
	return l.send(ctx, "create", name, func(objects map[string][]byte) error {
		if objects[name] != nil {
			return engine.ErrExists
		}
		objects[name] = object
		return nil
	})
}

func (l link) Put(ctx context.Context, name string, parts [][]byte) error {
	object := bytes.Join(parts, nil)
	return l.send(ctx, "put", name, func(objects map[string][]byte) error { objects[name] = object; return nil })
}

func (l link) Delete(ctx context.Context, name string) error {
	return l.send(ctx, "delete", name, func(objects map[string][]byte) error { delete(objects, name); return nil })
}

func (l link) List(ctx context.Context, prefix, after string) ([]engine.Object, error) {
	if err := l.send(ctx, "list", prefix, func(map[string][]byte) error { return nil }); err != nil {
		return nil, err
	}
	before := l.bucket.list(prefix, after)
	if l.duringList == nil {
		return before, nil
	}
	l.duringList()
	return slices.DeleteFunc(l.bucket.list(prefix, after), func(o engine.Object) bool {
		return !slices.ContainsFunc(before, func(b engine.Object) bool { return b.Name == o.Name })
	}), nil
}

func (l link) Folders(ctx context.Context, prefix string) (found []string, err error) {
	err = l.send(ctx, "list", prefix, func(map[string][]byte) error { return nil })
	for _, object := range l.bucket.list(prefix, "") {
		if name, _, ok := strings.Cut(strings.TrimPrefix(object.Name, prefix), "/"); ok {
			found = append(found, name)
		}
	}
	slices.Sort(found)
	return slices.Compact(found), err
}

func (link) Close() {}

func openLink(t testing.TB, l link, options Options) *Store {
	t.Helper()
	s, err := open(t.Context(), l, testKey, options)
	assert.OK(t, err)
	t.Cleanup(s.Close)
	return s
}

// host opens the bucket with empty caches.
func (b *bucket) host(t testing.TB) *Store {
	t.Helper()
	return openLink(t, link{bucket: b}, Options{})
}

// An admission holds up a host from its first request of some kind on, until it is opened.
type gate struct {
	reached, opened chan struct{}
}

func (b *bucket) gatedHost(t testing.TB, verb, prefix string, heartbeats bool) (*Store, gate) {
	g := gate{make(chan struct{}), make(chan struct{})}
	reach := sync.OnceFunc(func() { close(g.reached) })
	return openLink(t, link{bucket: b, network: func(_ context.Context, r request) error {
		if r.is(verb, prefix) {
			reach()
		}
		select {
		case <-g.reached:
			if !heartbeats || !r.is("put", heartbeatsPrefix) {
				<-g.opened
			}
		default:
		}
		return r.apply()
	}}, Options{}), g
}
