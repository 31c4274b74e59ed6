package report

import (
	"fmt"
	"io"
	"strings"
	"time"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// Pin is a store's, as "store pins" prints it.
type Pin struct {
	ID      string    `json:"id"`
	Version string    `json:"version"`
	Holder  string    `json:"holder"`
	Created time.Time `json:"created"`
}

// Pruning is what "store prune" did.
type Pruning struct {
	DeletedPacks   int   `json:"deleted_packs"`
	ThinnedPacks   int   `json:"thinned_packs"`
	FreedBytes     int64 `json:"freed_bytes"`
	FencedPushes   int   `json:"fenced_pushes"`
	PostponedPacks int   `json:"postponed_packs"`
}

// StoreFindings are the outcome of "store check".
type StoreFindings struct {
	Clean       bool           `json:"clean"`
	Versions    int            `json:"versions"`
	Pins        int            `json:"pins"`
	Packs       int            `json:"packs"`
	StoredBytes int64          `json:"stored_bytes"`
	Problems    []StoreProblem `json:"problems"`
}

// StoreProblem is a damaged object, and the versions and pins that it harms.
type StoreProblem struct {
	Object string   `json:"object"`
	Cause  string   `json:"cause"`
	Harms  []string `json:"harms"`
}

// Versions prints one line for each version.
func Versions(w io.Writer, versions []control.Version) error {
	t := table{{"VERSION", "SIZE", "ADDED", "PUSHED", "FROM"}}
	for _, v := range versions {
		name := fmt.Sprintf("%s@%d", v.Name, v.Number)
		if v.Damaged {
			name += " (damaged)"
		}
		t.add(name, size.Format(v.Size), size.Format(v.AddedBytes), moment(v.Created), asText(v.Host))
	}
	return t.write(w)
}

// Pins prints one line for each pin.
func Pins(w io.Writer, pins []Pin) error {
	t := table{{"PIN", "VERSION", "SINCE", "POOL"}}
	for _, p := range pins {
		t.add(p.ID, p.Version, moment(p.Created), asText(p.Holder))
	}
	return t.write(w)
}

// Pushed prints what "volume push" did.
func Pushed(w io.Writer, p control.Pushed) error {
	_, err := fmt.Fprintf(w, "Pushed %s@%d (%s): read %s, and added %s to the store.\n",
		p.Name, p.Number, size.Format(p.Size), size.Format(p.BytesRead), size.Format(p.AddedBytes))
	return err
}

// Forgotten prints what "store forget" did.
func Forgotten(w io.Writer, versions []string) error {
	text := "Nothing was forgotten."
	if len(versions) > 0 {
		text = fmt.Sprintf(`Forgot %s. "vhost-dedup store prune" frees the space.`, strings.Join(versions, ", "))
	}
	_, err := fmt.Fprintln(w, text)
	return err
}

// Pruned prints what "store prune" did.
func Pruned(w io.Writer, p Pruning) error {
	text := fmt.Sprintf("Freed %s: deleted %d packs, and thinned %d.", size.Format(p.FreedBytes), p.DeletedPacks, p.ThinnedPacks)
	if p.PostponedPacks > 0 {
		text += fmt.Sprintf(" The store had no room to thin %d more.", p.PostponedPacks)
	}
	_, err := fmt.Fprintln(w, text)
	return err
}

// StoreChecked prints what "store check" found.
func StoreChecked(w io.Writer, f StoreFindings) error {
	var t table
	for _, p := range f.Problems {
		harms := "no version"
		if len(p.Harms) > 0 {
			harms = strings.Join(p.Harms, ", ")
		}
		t.add("damaged:", fmt.Sprintf("%s: %s; it harms %s", asText(p.Object), asText(p.Cause), harms))
	}
	if f.Clean {
		t.add(fmt.Sprintf("The store is clean: %d versions and %d pins, in %d packs of %s in all.", f.Versions, f.Pins, f.Packs, size.Format(f.StoredBytes)))
	}
	return t.write(w)
}

// stored returns the rows of a volume's details that speak of a store.
func stored(v control.Details) (t table) {
	if v.Base != "" {
		text := fmt.Sprintf("%s in %s", v.Base, asText(v.BaseStore))
		if v.BaseBytes > 0 {
			text += fmt.Sprintf(`; the pool keeps %s for it alone, until a push or "volume set %s --drop-base"`, size.Format(v.BaseBytes), v.Name)
		}
		t.add("Base", text)
	}
	if v.NeedsStore {
		t.add("Store", fmt.Sprintf("needed: %s of %s is filled in", percent(v.FilledBytes, v.FillBytes), v.Needs))
	} else {
		t.add("Store", "not needed")
	}
	if v.StoreTrouble != "" {
		t.add("TROUBLE", asText(v.StoreTrouble))
	}
	return t
}
