package control

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
)

func TestImportNamesItsSpecInTheRequestLine(t *testing.T) {
	for _, test := range []struct {
		spec          Spec
		line, reaches string
	}{
		{Spec{Name: "a", Size: 8192, SectorSize: 512}, "PUT /v1/volumes/a/content?size=8192&private=false", `{"name":"a","size":8192} ""`},
		{
			Spec{Name: "a", Size: 8192, Private: true, SectorSize: 4096, Image: "x y=z"},
			"POST /v1/volumes/a/content?size=8192&private=true&image=x+y%3Dz&sector_size=4096",
			`{"name":"a","size":8192,"private":true,"sector_size":4096} "x y=z"`,
		},
	} {
		service, requests := &fakeService{reply: `{"size":7}`}, make(chan [2]string, 1)
		v, err := listen(t, tap(NewHandler(service), requests)).Import(t.Context(), test.spec, someContent)
		assert.OK(t, err)
		assert.Equal(t, "size", v.Size, 7)
		assert.Equal(t, "request", (<-requests)[0], test.line)
		assert.Equal(t, "call", service.called(), "Import "+test.reaches+` ["data at 4096"]`)
	}
}

func TestRefusalEndsAnEndlessImport(t *testing.T) {
	client := listen(t, NewHandler(&fakeService{err: fault.NoSpace.Errorf("full")}))
	_, err := client.Import(t.Context(), Spec{Name: "a"}, func(sink extent.Sink) (err error) {
		for offset := int64(0); err == nil; offset += 4096 {
			err = sink(offset, []byte(strings.Repeat("x", 4096)))
		}
		return err
	})
	assert.Equal(t, "kind", fault.KindOf(err), fault.NoSpace)
}

func TestImportReportsItsOwnSourcesError(t *testing.T) {
	service, unreadable := new(fakeService), errors.New("unreadable")
	_, err := listen(t, NewHandler(service)).Import(t.Context(), Spec{Name: "a"}, func(extent.Sink) error { return unreadable })
	assert.Fails(t, err, unreadable)
	assert.Equal(t, "call", service.called(), "")
}

func TestExportAndSalvageCarryContentThenTheOutcome(t *testing.T) {
	for _, outcome := range []error{nil, fault.Damaged.Errorf("bad block")} {
		var got []string
		requests := make(chan [2]string, 2)
		client := listen(t, tap(NewHandler(&fakeService{reply: `{"lost_bytes":7}`, err: outcome}), requests))
		exportErr := client.Export(t.Context(), "a", collect(&got))
		loss, salvageErr := client.Salvage(t.Context(), "a", collect(&got))
		assert.Equal(t, "export", (<-requests)[0], "GET /v1/volumes/a/content")
		assert.Equal(t, "salvage", (<-requests)[0], "GET /v1/volumes/a/salvage")
		assert.Equal(t, "content", strings.Join(got, ", "), "data at 4096, data at 4096")
		if outcome == nil {
			assert.OK(t, errors.Join(exportErr, salvageErr))
			assert.Equal(t, "lost", loss.LostBytes, 7)
		} else {
			assert.Equal(t, "kinds", [2]fault.Kind{fault.KindOf(exportErr), fault.KindOf(salvageErr)}, [2]fault.Kind{fault.Damaged, fault.Damaged})
		}
	}
}

// Content with no list of losses must not pass for a whole volume.
func TestSalvageWithoutItsLossesFails(t *testing.T) {
	client := listen(t, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _ = extent.Send(w, someContent) }))
	_, err := client.Salvage(t.Context(), "a", collect(new([]string)))
	expectError(t, err, "the daemon went away")
}
