package report

import (
	"cmp"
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
	t := table{{"VERSION", "SIZE", "ADDED", "PUSHED", "FROM", "VOLUME"}}
	for _, v := range versions {
		name := fmt.Sprintf("%s@%d", v.Name, v.Number)
		if v.Damaged {
			name += " (damaged)"
		}
		pushed := moment(v.Created)
		if v.Late {
			pushed += " (late: as of " + moment(v.Taken) + ")"
		}
		t.add(name, size.Format(v.Size), size.Format(v.AddedBytes), pushed, asText(v.Host), asText(cmp.Or(v.Source, "-")))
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
