package store

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/netproxy"
)

func environment(pairs ...string) func(string) string {
	return func(name string) string {
		for i := 0; i < len(pairs); i += 2 {
			if pairs[i] == name {
				return pairs[i+1]
			}
		}
		return ""
	}
}

func openAccess(t testing.TB, access Access, options Options) *Store {
	t.Helper()
	s, err := Open(t.Context(), access, options)
	assert.OK(t, err)
	t.Cleanup(s.Close)
	return s
}

func refused(t *testing.T, access Access, want error) {
	t.Helper()
	_, err := Open(t.Context(), access, Options{})
	assert.Fails(t, err, want)
	assert.True(t, "the cause is one line", !strings.Contains(err.Error(), "\n"))
}

// exercise takes an engine through the life of a store.
func exercise(t *testing.T, address string, getenv func(string) string) Access {
	access, ctx := assert.Must(NewAccess(address, NewKey(), getenv)), t.Context()
	refused(t, access, ErrNoStore)
	assert.OK(t, Init(ctx, access))
	assert.Fails(t, Init(ctx, access), ErrExists)
	refused(t, assert.Must(NewAccess(address, NewKey(), getenv)), ErrWrongKey)

	s, other := openAccess(t, access, Options{Memory: MinMemory}), openAccess(t, assert.Must(ImportAccess(access.Export())), Options{})
	whole := newImage(5000).with(0, 800, 1)
	little := whole.with(10, 780, 0).with(4500, 5, 9000)
	first := pushWhole(t, s, "disk", whole)
	second := pushChange(t, s, "disk", first, whole, little)
	verify(t, other, assert.Must(other.Find(ctx, first.Ref)), whole)
	assert.OK(t, other.Pin(ctx, NewID(), assert.Must(other.Find(ctx, Ref{Name: "disk"})), "lazy"))
	assert.Equal(t, "forgotten", len(assert.Must(s.KeepLast(ctx, "disk", 0))), 2)
	assert.Equal(t, "thinned packs", mustPrune(t, s).ThinnedPacks, 2)
	verify(t, openAccess(t, access, Options{}), second, little)
	verifySound(t, other)

	for round := range 5 {
		var winners atomic.Int32
		var racers sync.WaitGroup
		for range 8 {
			racers.Go(func() {
				if err := s.objects.Create(ctx, fmt.Sprint("race/", round), []byte(NewID())); err == nil {
					winners.Add(1)
				} else if !errors.Is(err, engine.ErrExists) {
					t.Error(err)
				}
			})
		}
		racers.Wait()
		assert.Equal(t, "creators of one name", winners.Load(), 1)
	}
	assert.Equal(t, "bytes at the end", assert.Must(s.objects.Get(ctx, "race/0", 30, make([]byte, 9))), 2)
	assert.Equal(t, "bytes after the end", assert.Must(s.objects.Get(ctx, "race/0", 32, make([]byte, 9))), 0)
	assert.Equal(t, "later names", len(assert.Must(s.objects.List(ctx, "race/", "race/2"))), 2)
	assert.OK(t, s.objects.Delete(ctx, "race/absent"))

	for _, name := range []string{"tree/b/1", "tree/b/2", "tree/a-b/deep/1", "tree/a/1", "tree/file", "trees/c/1"} {
		assert.OK(t, s.objects.Put(ctx, name, []byte{1}))
	}
	assert.Equal(t, "folders", strings.Join(assert.Must(s.objects.Folders(ctx, "tree/")), " "), "a a-b b")
	assert.Equal(t, "folders under no prefix in use", len(assert.Must(s.objects.Folders(ctx, "absent/"))), 0)
	return access
}

func TestDirectory(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "store")
	access := exercise(t, dir, nil)
	assert.Fails(t, Init(t.Context(), assert.Must(NewAccess(filepath.Dir(dir), NewKey(), nil))), ErrInvalid)

	s := openAccess(t, access, Options{})
	assert.OK(t, os.Rename(dir, dir+".unmounted"))
	_, err := s.List(t.Context(), "")
	assert.Fails(t, err, ErrNoStore)
	_, err = s.Push(t.Context(), newImage(1).spec("disk", Ref{}), change{})
	assert.Fails(t, err, ErrNoStore)
	assert.OK(t, os.Rename(dir+".unmounted", dir))

	config := assert.Must(os.ReadFile(filepath.Join(dir, configName)))
	config[18]++ // the format
	for _, object := range []string{configName, configCopy} {
		assert.OK(t, os.WriteFile(filepath.Join(dir, object), config, 0o600))
	}
	refused(t, access, ErrDamaged)
	sum := sha256.Sum256(config[:len(config)-sha256.Size])
	copy(config[len(config)-sha256.Size:], sum[:])
	assert.OK(t, os.WriteFile(filepath.Join(dir, configName), config, 0o600))
	refused(t, access, ErrUnknownVersion)
}

func TestStoreOutlivesEitherConfig(t *testing.T) {
	dir, ctx, m := t.TempDir(), t.Context(), newImage(1).with(0, 1, 1)
	access := assert.Must(NewAccess(dir, NewKey(), nil))
	assert.OK(t, Init(ctx, access))
	assert.Equal(t, "requests to open", openAccess(t, access, Options{}).Stats().Requests, 1)
	for object, other := range map[string]string{configName: configCopy, configCopy: configName} {
		file, sound := filepath.Join(dir, object), assert.Must(os.ReadFile(filepath.Join(dir, other)))
		changed := slices.Clone(sound)
		changed[18]++ // which must not pass for a later format
		for _, bad := range [][]byte{nil, {}, changed} {
			if assert.OK(t, os.Remove(file)); bad != nil {
				assert.OK(t, os.WriteFile(file, bad, 0o600))
			}
			assert.Fails(t, Init(ctx, access), ErrExists)
			s := openAccess(t, access, Options{})
			verify(t, s, pushWhole(t, s, "disk", m), m)
			found := assert.Must(s.Check(ctx, CheckOptions{})).Problems
			assert.True(t, "the check names it and its cure", len(found) == 1 && found[0].Object == object && strings.Contains(found[0].Cause, "copying the object "+other))
			assert.OK(t, os.WriteFile(file, sound, 0o600))
			verifySound(t, s)
		}
	}
	assert.OK(t, os.WriteFile(filepath.Join(dir, configCopy), format.NewConfig(testKey), 0o600))
	found := assert.Must(openAccess(t, access, Options{}).Check(ctx, CheckOptions{})).Problems
	assert.True(t, "a whole config is not to be overwritten", len(found) == 1 && strings.Contains(found[0].Cause, "save both"))
}

func TestCeph(t *testing.T) {
	t.Parallel()
	cluster, ctx := ceph.ForTest(t, ceph.Config{}), t.Context()
	proxy := assert.Must(netproxy.Start(cluster.Addr))
	t.Cleanup(proxy.Close)
	address, getenv := "s3://"+ceph.Bucket+"/a/b", cluster.Getenv(proxy.Addr())
	access := exercise(t, address, getenv)

	noBucket := assert.Must(NewAccess("s3://absent", NewKey(), getenv))
	refused(t, noBucket, ErrNoBucket)
	assert.Fails(t, Init(ctx, noBucket), ErrNoBucket)
	for _, id := range []string{cluster.AccessKey, "nobody"} {
		wrong := environment("AWS_ENDPOINT_URL", "http://"+cluster.Addr, "AWS_ACCESS_KEY_ID", id, "AWS_SECRET_ACCESS_KEY", "wrong")
		refused(t, assert.Must(NewAccess(address, NewKey(), wrong)), ErrCredentials)
	}

	s := openAccess(t, access, Options{OnOutage: func(error) { proxy.SetOutage(netproxy.None) }})
	m := newImage(100).with(0, 100, 5000)
	v := pushWhole(t, s, "disk", m)
	for _, outage := range []netproxy.Outage{netproxy.Unavailable, netproxy.Reset, netproxy.LoseReplies} {
		before, outages := proxy.Counts(), s.Stats().Outages
		proxy.SetOutage(outage)
		v = pushChange(t, s, "disk", v, m, m)
		after := proxy.Counts()
		assert.True(t, "the outage was counted", s.Stats().Outages > outages)
		assert.True(t, "no change moves little", after.Uploaded+after.Downloaded-before.Uploaded-before.Downloaded < 100<<10)
	}
	proxy.SetOutage(netproxy.Silent)
	before := proxy.Counts().Requests
	stopped, stop := context.WithCancel(ctx)
	read := background(func() (bool, error) { return true, compare(stopped, s.NewReader(v, nil), m) })
	assert.Eventually(t, "the read waits", func() bool { return proxy.Counts().Requests > before })
	stop()
	_, err := read()
	assert.Fails(t, err, context.Canceled)
	proxy.SetOutage(netproxy.None)
	verify(t, s, v, m)
	assert.True(t, "what is deleted is free", !s.KeepsDeleted())

	refusedForTheClock(t, access)
	raceAcrossVersioning(t, cluster.Server, "versioned", false)
}

func TestServerWithoutConditionalWritesIsRefused(t *testing.T) {
	for _, answer := range []int{http.StatusOK, http.StatusNotImplemented} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			switch {
			case r.Method == http.MethodPut:
				w.Header().Set("ETag", `"0"`)
				w.WriteHeader(answer)
			case r.Method == http.MethodDelete:
				w.WriteHeader(http.StatusNoContent)
			case r.URL.Query().Has("list-type"):
				fmt.Fprint(w, "<ListBucketResult></ListBucketResult>")
			default:
				w.WriteHeader(http.StatusNotFound)
				fmt.Fprint(w, "<Error><Code>NoSuchKey</Code></Error>")
			}
		}))
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		server.StartTLS()
		t.Cleanup(server.Close)
		bundle := filepath.Join(t.TempDir(), "ca.pem")
		assert.OK(t, os.WriteFile(bundle, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
		env := []string{"AWS_ENDPOINT_URL", server.URL, "AWS_ACCESS_KEY_ID", "id", "AWS_SECRET_ACCESS_KEY", "secret"}
		refused(t, assert.Must(NewAccess("s3://bucket", NewKey(), environment(env...))), engine.ErrRefused)
		trusting := assert.Must(NewAccess("s3://bucket", NewKey(), environment(append(env, "AWS_CA_BUNDLE", bundle)...)))
		assert.Fails(t, Init(t.Context(), trusting), ErrUnconditional)
	}
}

func TestSecretsAreOnlyExported(t *testing.T) {
	dir := t.TempDir()
	keyFile, shared := filepath.Join(dir, "key"), filepath.Join(dir, "credentials")
	assert.OK(t, WriteKeyFile(keyFile, NewKey()))
	assert.Fails(t, WriteKeyFile(keyFile, NewKey()), fs.ErrExist)
	assert.Equal(t, "mode", assert.Must(os.Stat(keyFile)).Mode(), 0o600)
	assert.OK(t, os.WriteFile(shared, []byte("[default]\naws_access_key_id=other\n[backup]\naws_access_key_id = SECRET1\naws_secret_access_key = SECRET2\n"), 0o600))
	key, env := assert.Must(ReadKeyFile(keyFile)), []string{"AWS_SHARED_CREDENTIALS_FILE", shared, "AWS_PROFILE", "backup"}
	_, noEndpoint := NewAccess("s3://bucket", key, environment(env...))
	_, password := NewAccess("s3://bucket", key, environment(append(env, "AWS_ENDPOINT_URL", "http://me:SECRET2@127.0.0.1:1")...))
	_, notAKey := ReadKeyFile(shared)
	_, cut := ImportAccess([]byte(`{"key": SECRET2`))
	assert.True(t, "bad input fails", noEndpoint != nil && password != nil && notAKey != nil && cut != nil)
	access := assert.Must(NewAccess("s3://bucket", key, environment(append(env, "AWS_ENDPOINT_URL", "http://127.0.0.1:1")...)))
	_, err := json.Marshal(access)
	assert.True(t, "JSON is refused", err != nil)

	var out strings.Builder
	hidden := struct {
		access Access
		key    Key
	}{access, key}
	for _, value := range []any{access, &access, key, hidden, password, notAKey, cut} {
		fmt.Fprintf(&out, "%v %+v %#v %s %x", value, value, value, value, value)
		zap.New(zapcore.NewCore(zapcore.NewJSONEncoder(zapcore.EncoderConfig{}), zapcore.AddSync(&out), zap.InfoLevel)).Info("", zap.Any("a", value), zap.Reflect("r", value))
	}
	for _, secret := range []string{"SECRET1", "SECRET2", key.hex()} {
		assert.True(t, "it is exported", strings.Contains(string(access.Export()), secret))
		assert.True(t, "it is not printed", !strings.Contains(out.String(), secret))
	}
}

// The fixture is never regenerated. It holds every kind of object.
func TestFixtureOfFormat1(t *testing.T) {
	dir, ctx := t.TempDir(), t.Context()
	assert.OK(t, os.CopyFS(dir, os.DirFS("testdata/format1")))
	s := openAccess(t, assert.Must(NewAccess(dir, assert.Must(ReadKeyFile("testdata/format1.key")), nil)), Options{})
	pinned := newImage(1<<25).with(0, 1, 1).with(3, 1, 4)
	latest := pinned.with(1<<24, 2, 10).with(5000, 1, 1)
	v := assert.Must(s.Find(ctx, Ref{Name: "disk"}))
	assert.Equal(t, "latest", v.Ref.String()+" "+v.Settings["serial"], "disk@4 fixture")
	verify(t, s, v, latest)
	verify(t, s, assert.Must(s.Pins(ctx))[0].Version, pinned)
	a, b := Host{ID(strings.Repeat("a", 32)), "host-a"}, Host{ID(strings.Repeat("b", 32)), "host-b"}
	assert.Equal(t, "deed", assert.Must(s.LatestOwnership(ctx, "disk", 0)), Ownership{
		Number: 1, Serial: "fixture", Owner: a, Since: 1, Version: v.Ref, Saved: v.Created,
		Offered: true, Stop: Stop{"point", true, true}, Seized: true, Ended: true, Awaited: b, Ask: Ask{b.ID, "point"},
	})
	assert.Equal(t, "notes of copied pins", len(assert.Must(s.listIDs(ctx, copiesPrefix))), 1)
	again := pushWhole(t, s, "disk", latest)
	assert.True(t, "its hashes still match", again.Ref.Number == 5 && again.Added < BlockSize)
	garbage(t, s, newImage(1).with(0, 1, 99))
	assert.Equal(t, "fenced pushes", mustPrune(t, s).FencedPushes, 1)
	verifySound(t, s)
}
