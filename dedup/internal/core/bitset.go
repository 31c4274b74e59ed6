package core

import "bytes"

// Bitset is a set of small numbers that grows on demand.
type Bitset []byte

// Has reports whether i is in the set.
func (s Bitset) Has(i uint64) bool { return i/8 < uint64(len(s)) && s[i/8]&(1<<(i%8)) != 0 }

// Empty reports whether the set has no member.
func (s Bitset) Empty() bool { return bytes.Count(s, []byte{0}) == len(s) }

// Set adds or removes i.
func (s *Bitset) Set(i uint64, on bool) {
	if on {
		*s = Extend(*s, i/8)
		(*s)[i/8] |= 1 << (i % 8)
	} else if s.Has(i) {
		(*s)[i/8] &^= 1 << (i % 8)
	}
}

// Word returns the numbers from 64*n on, as the bits of a word.
func (s Bitset) Word(n uint64) uint64 {
	var b [8]byte
	if 8*n < uint64(len(s)) {
		copy(b[:], s[8*n:])
	}
	return LE.Uint64(b[:])
}

// Extend appends zero values until s has an element i.
func Extend[S ~[]E, E any](s S, i uint64) S {
	if need := int(i) + 1 - len(s); need > 0 {
		return append(s, make(S, need)...)
	}
	return s
}

// Element returns s[i], or the zero value beyond the end.
func Element[E any](s []E, i uint64) (e E) {
	if i < uint64(len(s)) {
		return s[i]
	}
	return e
}
