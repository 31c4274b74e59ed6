// Package format encodes, encrypts and parses the objects of a store, as
// docs/internals/store.md describes them. It does no I/O. Its parsers trust nothing, not
// even what was authenticated.
package format

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"sync"
)

const (
	// Version is the only format that this code reads and writes.
	Version = 1
	// BlockSize is the unit of deduplication, in bytes.
	BlockSize = 4096
	// KeySize is the length of a store's key.
	KeySize = 32
	// Overhead is what sealing adds: a nonce and a tag.
	Overhead = 12 + 16
	// ConfigSize is the length of the object that makes a place a store.
	ConfigSize = len(magic) + 4 + 16 + 32 + 32
	// MaxConfig bounds the config of any format. Each begins with the magic and
	// its version, and ends with the SHA-256 of all before.
	MaxConfig = 4096

	magic = "vhost-dedup store\n"
)

// Errors of parsing.
var (
	ErrWrongKey       = errors.New("the key is not this store's")
	ErrUnknownVersion = errors.New("the store has an unknown format")
	ErrForged         = errors.New("it fails authentication: it was changed, cut or swapped")
	ErrMalformed      = errors.New("it is malformed")
)

var le = binary.LittleEndian

// Hash identifies a block's content within one store.
type Hash [16]byte

// Keys derives all that a store's key protects.
type Keys struct {
	StoreID [16]byte
	Config  []byte                      // from which they were parsed; it holds no secret
	derive  func(purpose string) []byte // a function, which no formatting can look into
	hashers sync.Pool
}

type hasher struct {
	hash.Hash
	sum [sha256.Size]byte
}

func newKeys(key []byte, id [16]byte) *Keys {
	k := &Keys{StoreID: id, derive: func(purpose string) []byte {
		return must(hkdf.Key(sha256.New, key, id[:], purpose, 32))
	}}
	hashKey := k.derive("block hash")
	k.hashers.New = func() any { return &hasher{Hash: hmac.New(sha256.New, hashKey)} }
	return k
}

// must is for calls that fail only on parameters, which are constant here.
func must[T any](value T, err error) T {
	if err != nil {
		panic("store: " + err.Error())
	}
	return value
}

// NewConfig returns the config object of a new store.
func NewConfig(key []byte) []byte {
	var id [16]byte
	rand.Read(id[:])
	config := append(le.AppendUint32([]byte(magic), Version), id[:]...)
	config = append(config, newKeys(key, id).derive("key check")...)
	sum := sha256.Sum256(config)
	return append(config, sum[:]...)
}

// ParseConfig tells an unknown version, damage and a wrong key apart.
func ParseConfig(config, key []byte) (*Keys, error) {
	rest, ok := bytes.CutPrefix(config, []byte(magic))
	sumAt := len(config) - sha256.Size
	if !ok || len(rest) < 4+sha256.Size || sha256.Sum256(config[:sumAt]) != [sha256.Size]byte(config[sumAt:]) {
		return nil, ErrMalformed
	}
	if version := le.Uint32(rest); version != Version {
		return nil, fmt.Errorf("%w: it is version %d and this program knows version %d; upgrade the program", ErrUnknownVersion, version, Version)
	}
	if len(config) != ConfigSize {
		return nil, ErrMalformed
	}
	keys := newKeys(key, [16]byte(rest[4:]))
	if !hmac.Equal(keys.derive("key check"), rest[20:52]) {
		return nil, ErrWrongKey
	}
	keys.Config = bytes.Clone(config)
	return keys, nil
}

// Hash is keyed, so that nobody without the key can aim at a collision.
func (k *Keys) Hash(block []byte) Hash {
	h := k.hashers.Get().(*hasher)
	defer k.hashers.Put(h)
	h.Reset()
	h.Write(block)
	return Hash(h.Sum(h.sum[:0]))
}

// A sealer has the key of one object's name, and binds each piece to its place there.
type sealer struct{ aead cipher.AEAD }

type pieceKind byte

const (
	recordPiece pieceKind = iota
	directoryPiece
	hashesPiece
	framePiece
)

func (k *Keys) sealer(object string) sealer {
	return sealer{must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(k.derive("object " + object)))))}
}

func place(kind pieceKind, number int) []byte {
	return le.AppendUint32([]byte{byte(kind)}, uint32(number))
}

func (s sealer) seal(dst, plain []byte, kind pieceKind, number int) []byte {
	return s.aead.Seal(dst, nil, plain, place(kind, number))
}

func (s sealer) open(sealed []byte, kind pieceKind, number int) ([]byte, error) {
	plain, err := s.aead.Open(nil, nil, sealed, place(kind, number))
	if err != nil {
		return nil, ErrForged
	}
	return plain, nil
}

// Seal encrypts an object that is one piece.
func (k *Keys) Seal(object string, plain []byte) []byte {
	return k.sealer(object).seal(nil, plain, recordPiece, 0)
}

// Open undoes Seal.
func (k *Keys) Open(object string, sealed []byte) ([]byte, error) {
	return k.sealer(object).open(sealed, recordPiece, 0)
}
