package store

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/store/format"
	"vhost-dedup/internal/testkit/assert"
)

// A scene has two versions of "a" that share a pack, and "b", which shares nothing.
type scene struct {
	*bucket
	images      [3]image
	versions    [3]Version
	pack, packB string
}

func newScene(t *testing.T) scene {
	c := scene{bucket: newBucket(t)}
	s := c.host(t)
	c.images[0], c.images[2] = newImage(48).with(0, 48, 1), newImage(48).with(0, 48, 1000)
	c.images[1] = c.images[0].with(16, 16, 500)
	c.versions[0] = pushWhole(t, s, "a", c.images[0])
	c.versions[1] = pushChange(t, s, "a", c.versions[0], c.images[0], c.images[1])
	c.versions[2] = pushWhole(t, s, "b", c.images[2])
	c.pack, c.packB = c.versions[0].tree.Pack.Prefix()+"0", c.versions[2].tree.Pack.Prefix()+"0"
	return c
}

func TestDamageIsAnErrorThatNamesItsVersions(t *testing.T) {
	const frame = 16 * BlockSize
	root := slot{name: "a", number: 1}.object()
	first, both := []int{0}, []int{0, 1}
	for name, c := range map[string]struct {
		harm      func(c scene)
		affected  []int
		needsData bool
	}{
		"changed length":       {func(c scene) { c.objects[c.pack][3] ^= 0x80 }, both, false},
		"changed directory":    {func(c scene) { c.objects[c.pack][30]++ }, both, false},
		"changed hash":         {func(c scene) { c.objects[c.pack][300]++ }, both, false},
		"changed shared frame": {func(c scene) { c.objects[c.pack][frame/2]++ }, both, true},
		"changed own frame":    {func(c scene) { c.objects[c.pack][frame*3/2]++ }, first, true},
		"changed page":         {func(c scene) { c.objects[c.pack][len(c.objects[c.pack])-1]++ }, first, false},
		"cut pages":            {func(c scene) { c.objects[c.pack] = c.objects[c.pack][:len(c.objects[c.pack])-1] }, first, false},
		"cut frames":           {func(c scene) { c.objects[c.pack] = c.objects[c.pack][:frame*5/2] }, both, false},
		"empty pack":           {func(c scene) { c.objects[c.pack] = []byte{} }, both, false},
		"missing pack":         {func(c scene) { delete(c.objects, c.pack) }, both, false},
		"swapped pack":         {func(c scene) { c.objects[c.pack] = c.objects[c.packB] }, both, false},
		"swapped frames": {func(c scene) {
			pack, keys := c.objects[c.pack], assert.Must(format.ParseConfig(c.objects[configName], testKey))
			f := assert.Must(keys.ParseTable(format.PackName{ID: c.versions[0].tree.Pack}, pack)).Frames
			copy(pack[f[1].Offset:f[1].End()], pack[f[0].Offset:f[0].End()])
		}, first, true},
		"changed root": {func(c scene) { c.objects[root][99]++ }, first, false},
		"cut root":     {func(c scene) { c.objects[root] = c.objects[root][:900] }, first, false},
		"missing root": {func(c scene) { delete(c.objects, root) }, first, false},
		"swapped root": {func(c scene) { c.objects[root] = c.objects[slot{name: "b", number: 1}.object()] }, first, false},
	} {
		t.Run(name, func(t *testing.T) {
			scene, ctx := newScene(t), t.Context()
			c.harm(scene)
			s := scene.host(t)
			report := assert.Must(s.Check(ctx, CheckOptions{Data: c.needsData}))
			assert.Equal(t, "problems", len(report.Problems), 1)
			for i, v := range scene.versions {
				affected := slices.Contains(c.affected, i)
				named := slices.ContainsFunc(report.Problems[0].Versions, func(r Ref) bool { return r.String() == v.Ref.String() })
				assert.Equal(t, "named "+v.Ref.String(), named, affected)
				found, err := s.Find(ctx, v.Ref)
				if err == nil {
					err = compare(ctx, s.NewReader(found, nil), scene.images[i])
				}
				if !affected {
					assert.OK(t, err)
					continue
				}
				if !errors.Is(err, ErrDamaged) && name != "missing root" || err == nil || !strings.Contains(err.Error(), v.Ref.String()) {
					t.Fatalf("reading %s: %v", v.Ref, err)
				}
				spec := scene.images[i].spec("a", v.Ref)
				for _, spec.SkipDedup = range []bool{true, false} { // the first looks at no pack
					_, err = s.Push(ctx, spec, change{})
					assert.Fails(t, err, ErrParentGone)
				}
			}
			healed := pushWhole(t, s, "a", scene.images[0])
			verify(t, scene.host(t), healed, scene.images[0])
			assert.Must(s.KeepLast(ctx, "a", 1))
			mustPrune(t, s)
			verifySound(t, s)
			assert.Equal(t, "notes of damage", len(scene.list(damagedPrefix, "")), 0)
		})
	}
}

func TestPruneRemovesNothingWhileItCannotTellWhatIsNeeded(t *testing.T) {
	for _, object := range []func(scene) string{
		func(c scene) string { return c.pack },
		func(scene) string { return slot{name: "a", number: 1}.object() },
	} {
		c := newScene(t)
		s := c.host(t)
		assert.OK(t, s.Forget(t.Context(), c.versions[2].Ref))
		delete(c.objects, object(c))
		_, err := s.Prune(t.Context(), PruneOptions{})
		assert.Fails(t, err, ErrDamaged)
		assert.True(t, "the version is named and the packs stay", strings.Contains(err.Error(), "a@1") && c.objects[c.packB] != nil)
	}
}

func TestDamagedFinalPlanIsReportedAndSuperseded(t *testing.T) {
	c := newScene(t)
	assert.OK(t, c.host(t).Forget(t.Context(), c.versions[2].Ref))
	mustPrune(t, c.host(t))
	c.objects[planObject(2)][20]++
	s := c.host(t)
	assert.Equal(t, "object", assert.Must(s.Check(t.Context(), CheckOptions{})).Problems[0].Object, planObject(2))
	verify(t, s, pushWhole(t, s, "c", c.images[1]), c.images[1])
	mustPrune(t, s)
	verifySound(t, s)
}

func TestNothingIsStoredInTheClear(t *testing.T) {
	c, block := newScene(t), make([]byte, BlockSize)
	content(1).fill(block)
	for name, object := range c.objects {
		assert.True(t, name+" is encrypted", !bytes.Contains(object, block[:32]) && !bytes.Contains(object, []byte("sector_size")))
	}
}

func FuzzRecords(f *testing.F) {
	f.Add([]byte(`{"state":"live","id":"0123456789abcdef0123456789abcdef","size":512,"sector_size":512,"tree":{"pack":"000000000102030405060708","ordinal":3}}`))
	f.Add([]byte(`{"name":"a","number":1,"holder":"h","root":{"state":"live","id":"0123456789abcdef0123456789abcdef","size":4096,"sector_size":4096}}`))
	f.Add([]byte(`{"number":2,"since":1,"owner":{"id":"0123456789abcdef0123456789abcdef","name":"a"},"offered":true,"version":{"name":"a","number":1,"id":"0123456789abcdef0123456789abcdef"}}`))
	f.Add([]byte(`{"number":1,"since":2,"owner":{"id":"0123456789abcdef0123456789abcdef","name":"\u001b"},"offered":true}`))
	f.Add([]byte("versions/a/0000000001"))
	f.Fuzz(func(t *testing.T, plain []byte) {
		var root slotRecord
		var pin pinRecord
		var lease leaseRecord
		if parseRecord(plain, &pin) == nil {
			root = pin.Root
		} else if parseRecord(plain, &root) != nil {
			root = slotRecord{}
		}
		if parseRecord(plain, &lease) != nil {
			lease = leaseRecord{}
		}
		if root.State == live && (root.Size <= 0 || root.Size > MaxSize || root.Tree.Ordinal >= format.MaxOrdinals || strings.ContainsAny(root.Host, "\x1b\n")) ||
			strings.Contains(lease.Name, "/") {
			t.Errorf("accepted %+v and %+v", root, lease)
		}
		var d Ownership
		if parseRecord(plain, &d) == nil && (d.Since == 0 || d.Since > d.Number || d.Offered && d.Version.Number == 0 || strings.Contains(d.Version.Name, "/") ||
			strings.ContainsAny(d.Serial+d.Owner.Name+d.Awaited.Name+d.Stop.Point+d.Ask.Point, "\x1b\n")) {
			t.Errorf("accepted %+v", d)
		}
		if prefix, number, ok := parseNumbered(string(plain)); ok {
			assert.Equal(t, "name", numbered(prefix, number), string(plain))
		}
	})
}

func TestKeepLastCountsNoDamagedVersion(t *testing.T) {
	c := newScene(t)
	delete(c.objects, c.versions[1].tree.Pack.Prefix()+"0")
	s := c.host(t)
	assert.Must(s.Check(t.Context(), CheckOptions{}))
	assert.Equal(t, "forgotten", len(assert.Must(s.KeepLast(t.Context(), "a", 1))), 0)
	verify(t, s, assert.Must(s.Find(t.Context(), c.versions[0].Ref)), c.images[0])
}

func TestPushBuildsOnNoCutPack(t *testing.T) {
	for _, size := range []int{0, 20 * BlockSize} {
		b, m := newBucket(t), newImage(48).with(0, 48, 1)
		s := b.host(t)
		pack := pushWhole(t, s, "a", m).tree.Pack.Prefix() + "0"
		b.objects[pack] = b.objects[pack][:size]
		verify(t, b.host(t), pushWhole(t, s, "b", m), m)
	}
}

func TestRootCutToASectorIsNoFence(t *testing.T) {
	c, root := newScene(t), slot{name: "b", number: 1}.object()
	c.objects[root] = c.objects[root][:fenceSize]
	s := c.host(t)
	_, err := s.List(t.Context(), "")
	assert.Fails(t, err, ErrDamaged)
	_, err = s.Prune(t.Context(), PruneOptions{})
	assert.Fails(t, err, ErrDamaged)
	assert.True(t, "its data stays", c.objects[c.packB] != nil)
}
