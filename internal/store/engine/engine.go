// Package engine keeps named objects in a directory or on S3. It knows nothing
// of what they hold.
package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Object is an entry of a listing.
type Object struct {
	Name string
	Size int64
}

// MaxListing is the most objects that one listing may hold.
const MaxListing = 1 << 22

// An Engine makes one attempt at each call. A write is whole or absent, durable
// once it returns, and seen by every later call of any host. A write that fails
// may still take effect, at any later time.
type Engine interface {
	// Get fills buf from offset on, and returns less only at the object's end.
	Get(ctx context.Context, name string, offset int64, buf []byte) (int, error)
	// Create writes the joined parts, or fails with ErrExists.
	Create(ctx context.Context, name string, parts [][]byte) error
	// Put writes the joined parts, whether or not the object exists.
	Put(ctx context.Context, name string, parts [][]byte) error
	// Delete succeeds if the object is absent too.
	Delete(ctx context.Context, name string) error
	// List returns, in order, the names with a prefix that sort after a name.
	// It need not show objects that come or go while it runs.
	List(ctx context.Context, prefix, after string) ([]Object, error)
	// Folders returns, in order, each NAME for which objects begin with the prefix,
	// which ends in a slash, and NAME/. It may add some that have no objects.
	Folders(ctx context.Context, prefix string) ([]string, error)
	Close()
}

// The answers of an engine that works.
var (
	ErrNotFound = errors.New("no such object")
	ErrExists   = errors.New("the object exists")
)

// Failures that only an operator can end. Any other may pass by itself.
var (
	ErrNoStore       = errors.New("there is no store")
	ErrNoBucket      = errors.New("the bucket does not exist")
	ErrCredentials   = errors.New("the credentials were refused")
	ErrUnconditional = errors.New("the engine lacks conditional writes (If-None-Match), which hosts need to share a store safely")
	ErrRefused       = errors.New("the request was refused")
	ErrDenied        = fmt.Errorf("%w for lack of permission", ErrRefused)
	ErrUnsupported   = fmt.Errorf("%w by a filesystem that cannot hold a store", ErrRefused)
	// ErrNameClash is a write that never takes effect, whoever sends it and when.
	ErrNameClash = fmt.Errorf("%w for its name", ErrRefused)
	ErrFull      = fmt.Errorf("%w for lack of room", ErrRefused)
)

// ErrWriteRefused matches every write of a Client that a store refuses for a cause
// that will not pass by itself. The store may well be readable.
var ErrWriteRefused = errors.New("the store takes no writes")

// refusedWriteError is ErrWriteRefused in the words of its cause.
type refusedWriteError struct{ error }

func (r refusedWriteError) Unwrap() []error { return []error{r.error, ErrWriteRefused} }

// ErrUnreachable wraps the last failure of a request that was given up.
var ErrUnreachable = errors.New("the store does not answer")

func isPermanent(err error) bool {
	causes := []error{ErrNoStore, ErrNoBucket, ErrCredentials, ErrUnconditional, ErrRefused}
	return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
}

// inOrder sorts a listing, and leaves each name in it once.
func inOrder(found []Object) []Object {
	slices.SortFunc(found, func(a, b Object) int { return strings.Compare(a.Name, b.Name) })
	return slices.CompactFunc(found, func(a, b Object) bool { return a.Name == b.Name })
}

func length(parts [][]byte) (n int64) {
	for _, part := range parts {
		n += int64(len(part))
	}
	return n
}
