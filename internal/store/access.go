package store

import (
	"crypto/rand"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"unicode"

	encoding "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// Key is the secret that a store is encrypted with. It prints as nothing useful.
type Key struct {
	hex func() string // a function, which neither fmt nor a logger can look into
}

// NewKey returns a random key.
func NewKey() Key {
	raw := make([]byte, format.KeySize)
	rand.Read(raw)
	return Key{func() string { return hex.EncodeToString(raw) }}
}

func parseKey(text string) (Key, error) {
	if raw, err := hex.DecodeString(text); err != nil || len(raw) != format.KeySize {
		return Key{}, fmt.Errorf("it is not a store's key, which is %d hexadecimal digits", 2*format.KeySize)
	}
	return Key{func() string { return text }}, nil
}

// ReadKeyFile reads what WriteKeyFile wrote. A missing file is fs.ErrNotExist.
func ReadKeyFile(path string) (Key, error) {
	text, err := readSmallFile(path)
	if _, notKey := parseKey(strings.TrimSpace(path)); err != nil && notKey == nil {
		return Key{}, errors.New("that is a store's key, where the name of a file with it belongs") // and must not be repeated
	}
	if err != nil {
		return Key{}, fmt.Errorf("read the store's key: %w", err)
	}
	key, err := parseKey(strings.TrimSpace(text))
	if err != nil {
		return Key{}, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// WriteKeyFile durably writes a key for its owner alone. It replaces no file.
func WriteKeyFile(path string, key Key) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return fmt.Errorf("write the store's key: %w", err)
	}
	defer dir.Close()
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("write the store's key: %w", err)
	}
	_, err = f.WriteString(key.hex() + "\n")
	if err = errors.Join(err, f.Sync(), f.Close(), dir.Sync()); err != nil {
		os.Remove(path)
		return fmt.Errorf("write the store's key: %w", err)
	}
	return nil
}

func readSmallFile(path string) (string, error) {
	const limit = 1 << 20
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, limit+1))
	if len(text) > limit {
		return "", fmt.Errorf("%s is larger than 1 MiB", path)
	}
	if err != nil {
		return "", err
	}
	// Editors and shells on Windows write a byte-order mark, and often UTF-16.
	text, _, err = transform.Bytes(encoding.BOMOverride(transform.Nop), text)
	return string(text), err
}

// Access is all that is needed to use a store: its address, its key and, for
// S3, the endpoint and credentials. It prints as the address. Only Export gives
// up its secrets.
type Access struct {
	reveal func() exportedAccess
}

type exportedAccess struct {
	Address string          `json:"address"`
	Key     string          `json:"key"`
	S3      engine.S3Config `json:"s3,omitzero"`
}

const s3Scheme = "s3://"

// NewAccess takes a directory or s3://BUCKET/PREFIX. For the latter it asks
// getenv, such as os.Getenv, for the AWS_ variables of docs/stores.md, and reads
// the files that they name. It makes no request.
func NewAccess(address string, key Key, getenv func(string) string) (Access, error) {
	if key.hex == nil {
		return Access{}, errors.New("a store needs a key")
	}
	e := exportedAccess{Address: address, Key: key.hex()}
	var err error
	switch first, _, _ := strings.Cut(address, "/"); {
	case strings.HasPrefix(address, s3Scheme):
		e.Address = strings.TrimRight(address, "/")
		e.S3, err = s3FromEnvironment(getenv)
	case address == "" || strings.Contains(address, "://"):
	case strings.HasPrefix(first, "~") || strings.Contains(first, ":"):
		// Whoever types s3:/x, host:/x or a ~ that no shell has seen means another place.
		err = fmt.Errorf("a store's address is a directory or s3://BUCKET/PREFIX; if you mean a directory named %q here, begin with ./", first)
	default:
		e.Address, err = filepath.Abs(address)
	}
	if err != nil {
		return Access{}, err
	}
	return e.access()
}

// ImportAccess undoes Export.
func ImportAccess(exported json.RawMessage) (Access, error) {
	var e exportedAccess
	if json.Unmarshal(exported, &e) != nil {
		return Access{}, errors.New("the store's access is malformed") // the cause might quote it
	}
	return e.access()
}

func (e exportedAccess) access() (Access, error) {
	if _, err := parseKey(e.Key); err != nil {
		return Access{}, err
	}
	a := Access{func() exportedAccess { return e }}
	if _, _, err := a.connect(); err != nil {
		return Access{}, err
	}
	return a, nil
}

// Export returns JSON with all the secrets, for the control socket or a file of mode 0600.
func (a Access) Export() json.RawMessage {
	if a.reveal == nil {
		return json.RawMessage("null")
	}
	exported, _ := json.Marshal(a.reveal()) // strings always encode
	return exported
}

// Equal reports whether both have the same address, key and credentials. It is
// cheap enough for every read.
func (a Access) Equal(b Access) bool {
	if a.reveal == nil || b.reveal == nil {
		return a.reveal == nil && b.reveal == nil
	}
	return a.reveal() == b.reveal()
}

// SamePlace reports whether both have the same address, on the same server.
func (a Access) SamePlace(b Access) bool {
	return a.String() == b.String() && (a.reveal == nil || a.reveal().S3.Endpoint == b.reveal().S3.Endpoint)
}

// String returns the address, with a directory made absolute.
func (a Access) String() string {
	if a.reveal == nil {
		return ""
	}
	return a.reveal().Address
}

// MarshalJSON fails, so that secrets are neither written nor dropped by accident.
func (a Access) MarshalJSON() ([]byte, error) {
	return nil, errors.New("a store's access holds secrets: use Export")
}

func (a Access) connect() (engine.Engine, []byte, error) {
	if a.reveal == nil {
		return nil, nil, errors.New("no store was named")
	}
	e := a.reveal()
	key, _ := hex.DecodeString(e.Key) // access has checked it
	location, isS3 := strings.CutPrefix(e.Address, s3Scheme)
	bucket, prefix, _ := strings.Cut(location, "/")
	switch {
	case strings.ContainsFunc(e.Address, unicode.IsControl) || isS3 && strings.ContainsAny(bucket, ":@"):
	case isS3:
		s3, err := engine.NewS3(e.S3, bucket, prefix)
		return s3, key, err
	case filepath.IsAbs(e.Address):
		return engine.NewDir(e.Address, configName, configCopy), key, nil
	}
	return nil, nil, errors.New("a store's address is a directory or s3://BUCKET/PREFIX")
}
