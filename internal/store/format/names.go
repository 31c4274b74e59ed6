package format

import (
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strconv"
	"strings"
)

// Packs is the prefix of all packs' names.
const Packs = "packs/"

// Epoch numbers the records of prunes. Zero is before the first.
type Epoch uint32

// PackID names a pack through all its generations. The zero value names none.
type PackID [12]byte

// NewPackID returns the ID for a pack of a push that began in an epoch.
func NewPackID(born Epoch) (id PackID) {
	binary.BigEndian.PutUint32(id[:], uint32(born))
	rand.Read(id[4:])
	return id
}

// Born returns the epoch that NewPackID was given.
func (id PackID) Born() Epoch { return Epoch(binary.BigEndian.Uint32(id[:])) }

func (id PackID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id PackID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *PackID) UnmarshalText(text []byte) error {
	if len(text) != 2*len(id) {
		return ErrMalformed
	}
	_, err := hex.Decode(id[:], text)
	return err
}

// Prefix is how the names of all the pack's generations begin.
func (id PackID) Prefix() string { return Packs + id.String() + "." }

// PackName names one object. No name ever stands for two contents, not even in
// two copies of a store, so what is cached under one cannot be wrong.
type PackName struct {
	ID         PackID
	Generation Epoch  // zero, or the final plan that thinned it
	Tag        uint64 // random, since a restored store repeats its plans' numbers; zero in generation zero
}

// NewGeneration returns the name for a pack that a final plan thins.
func (id PackID) NewGeneration(final Epoch) PackName {
	var random [8]byte
	rand.Read(random[:])
	return PackName{id, final, max(le.Uint64(random[:]), 1)}
}

func (n PackName) String() string {
	if n.Tag == 0 {
		return fmt.Sprint(n.ID.Prefix(), n.Generation)
	}
	return fmt.Sprintf("%s%d.%016x", n.ID.Prefix(), n.Generation, n.Tag)
}

// ParsePackName undoes String.
func ParsePackName(name string) (n PackName, ok bool) {
	id, rest, _ := strings.Cut(strings.TrimPrefix(name, Packs), ".")
	generation, tag, _ := strings.Cut(rest, ".")
	number, err := strconv.ParseUint(generation, 10, 32)
	n.Generation = Epoch(number)
	n.Tag, _ = strconv.ParseUint(tag, 16, 64) // a bad one does not print as it came
	ok = err == nil && (n.Generation == 0) == (n.Tag == 0) && n.ID.UnmarshalText([]byte(id)) == nil && n.String() == name
	return n, ok
}

// Ordinal numbers the blocks and pages of a pack. Thinning does not change it.
type Ordinal uint16

// Location names a block or a page. The zero value is a hole.
type Location struct {
	Pack    PackID  `json:"pack"`
	Ordinal Ordinal `json:"ordinal"`
}

// IsHole reports whether l names nothing.
func (l Location) IsHole() bool { return l.Pack == PackID{} }

// Plus returns the location n ordinals on.
func (l Location) Plus(n int) Location { return Location{l.Pack, l.Ordinal + Ordinal(n)} }
