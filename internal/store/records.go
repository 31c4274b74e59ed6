package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"golang.org/x/sync/errgroup"

	"vhost-dedup/internal/store/format"
)

// Every object but the config and the packs is a record: a small piece that is
// sealed under its name. Numbered records are created if absent. One is deleted
// only when taking its number again would count for nothing: see retire.go and ownershipprune.go.

const (
	maxRecord = 32 << 10
	maxText   = 256
)

// ID is random, and names a version, a pin or a push for ever.
type ID string

// NewID returns an ID that nothing has had.
func NewID() ID {
	var raw [16]byte
	rand.Read(raw[:])
	return ID(hex.EncodeToString(raw[:]))
}

var (
	idPattern   = regexp.MustCompile(`^[0-9a-f]{32}$`)
	namePattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.-]{0,63}$`)
)

func (id ID) valid() bool { return idPattern.MatchString(string(id)) }

func checkName(name string) error {
	if !namePattern.MatchString(name) {
		return fmt.Errorf("%w: %.80q is no name: it takes up to 64 letters, digits, '_', '.' and '-', and begins with neither of the last two", ErrInvalid, name)
	}
	return nil
}

// plainText reports whether text is safe in logs and terminals.
func plainText(text string) bool {
	return len(text) <= maxText && !strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) || r == unicode.ReplacementChar })
}

func hostname() string {
	if name, _ := os.Hostname(); plainText(name) {
		return name
	}
	return ""
}

// A record can tell whether what was decoded into it makes sense.
type record interface{ valid() bool }

// sealRecord pads the object to at least size bytes.
func (s *Store) sealRecord(object string, r record, size int) []byte {
	plain, err := json.Marshal(r)
	if err != nil {
		panic("store: encode a record: " + err.Error())
	}
	return s.keys.Seal(object, append(plain, bytes.Repeat([]byte{' '}, max(size-format.Overhead-len(plain), 0))...))
}

// readSealed returns an object of at most limit bytes, or engine.ErrNotFound.
func (s *Store) readSealed(ctx context.Context, object string, limit int) ([]byte, error) {
	buf := make([]byte, limit+1)
	n, err := s.objects.Get(ctx, object, 0, buf)
	if err != nil {
		return nil, err
	}
	plain, err := s.keys.Open(object, buf[:n])
	return plain, damaged(object, err)
}

func (s *Store) readRecord(ctx context.Context, object string, into record) error {
	plain, err := s.readSealed(ctx, object, maxRecord)
	if err != nil {
		return err
	}
	return damaged(object, parseRecord(plain, into))
}

func parseRecord(plain []byte, into record) error {
	if json.Unmarshal(plain, into) != nil || !into.valid() {
		return format.ErrMalformed
	}
	return nil
}

// numbered names a record so that listings are in the order of the numbers.
func numbered(prefix string, number uint32) string { return fmt.Sprintf("%s%010d", prefix, number) }

func parseNumbered(object string) (prefix string, number uint32, ok bool) {
	prefix = object[:strings.LastIndexByte(object, '/')+1]
	n, err := strconv.ParseUint(object[len(prefix):], 10, 31)
	return prefix, uint32(n), err == nil && n > 0 && numbered(prefix, uint32(n)) == object
}

// putEmpty writes a record of which only the name matters.
func (s *Store) putEmpty(ctx context.Context, object string) error {
	return s.objects.Put(ctx, object, s.keys.Seal(object, nil))
}

func (s *Store) deleteAll(ctx context.Context, objects []string) error {
	return each(ctx, fanOut, objects, func(ctx context.Context, _ int, object string) error { return s.objects.Delete(ctx, object) })
}

// listIDs returns the IDs that name objects under a prefix.
func (s *Store) listIDs(ctx context.Context, prefix string) ([]ID, error) {
	listed, err := s.objects.List(ctx, prefix, "")
	var ids []ID
	for _, object := range listed {
		if id := ID(strings.TrimPrefix(object.Name, prefix)); id.valid() {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// each does something for every item, width of them at once, until one fails.
func each[T any](ctx context.Context, width int, items []T, do func(ctx context.Context, i int, item T) error) error {
	group, inner := errgroup.WithContext(ctx)
	group.SetLimit(width)
	for i, item := range items {
		if inner.Err() == nil {
			group.Go(func() error { return do(inner, i, item) })
		}
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return context.Cause(ctx)
}
