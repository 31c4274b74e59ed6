package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/backup"
	"vhost-dedup/internal/privilege"
	"vhost-dedup/internal/store"
)

const (
	storeFlag   = "store"
	keyFileFlag = "store-key-file"
)

// withStoreFlags makes cmd one that uses a store.
func (a *app) withStoreFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&a.storeFlag, storeFlag, "", "the store's `ADDRESS`: a directory, or s3://BUCKET/PREFIX [$VHOST_DEDUP_STORE]")
	cmd.Flags().StringVar(&a.keyFileFlag, keyFileFlag, "", "the `FILE` with the store's key [$VHOST_DEDUP_STORE_KEY_FILE]")
	return a.withOperands(cmd)
}

func (a *app) storeSettings(cmd *cobra.Command) (address, keyFile string, err error) {
	setting := func(flag, value string) string {
		if !cmd.Flags().Changed(flag) {
			value = os.Getenv(variableFor(flag))
		}
		if value == "" {
			err = cmp.Or(err, usageErrorf(cmd, "missing --%s or $%s", flag, variableFor(flag)))
		}
		return value
	}
	address, keyFile = setting(storeFlag, a.storeFlag), setting(keyFileFlag, a.keyFileFlag)
	return address, keyFile, err
}

// storeAccess reads the key and the credentials. It comes before root acts as
// anyone else, so those files can be root's alone.
func (a *app) storeAccess(cmd *cobra.Command) (store.Access, error) {
	address, keyFile, err := a.storeSettings(cmd)
	if err != nil {
		return store.Access{}, err
	}
	key, err := store.ReadKeyFile(keyFile)
	if err != nil {
		return store.Access{}, badSetting(err)
	}
	access, err := store.NewAccess(address, key, os.Getenv)
	return access, badSetting(err)
}

func badSetting(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return fault.NotFound.Wrap(err)
	}
	return fault.Invalid.Wrap(err)
}

// asStoreOwner keeps root from leaving files in a directory that its owner's
// daemon cannot use.
func asStoreOwner(access store.Access, do func() error) error {
	if !filepath.IsAbs(access.String()) {
		return advice.Store(do())
	}
	return advice.Store(privilege.AsOwner(access.String(), do))
}

// inStore calls do with the store itself, and needs no pool.
func (a *app) inStore(cmd *cobra.Command, do func(context.Context, *store.Store) error) error {
	access, err := a.storeAccess(cmd)
	if err != nil {
		return err
	}
	var options store.Options
	if pool, err := a.pool(); err == nil { // these commands need none
		options.PoolCacheDir = backup.CacheDir(pool)
	}
	return asStoreOwner(access, func() error {
		s, err := store.Open(cmd.Context(), access, options)
		if err != nil {
			return err
		}
		defer s.Close()
		return do(cmd.Context(), s)
	})
}

func (a *app) storeInitCommand() *cobra.Command {
	return a.withStoreFlags(a.offerJSON(&cobra.Command{
		Use:   "init",
		Short: "Make a new store",
		Long: `Make a store in an empty directory, or under an unused prefix of a bucket, and
write a new key to the key file unless that exists.

Everything in the store is encrypted with that key. If you lose the key, you lose
the store: nobody can read it again.`,
		Example: "  vhost-dedup store init --store /srv/store --store-key-file store.key",
		RunE: func(cmd *cobra.Command, _ []string) error {
			made, err := a.initStore(cmd)
			if err != nil {
				return err
			}
			notef("if you lose the key in %s, you lose the store and all that is in it; keep a copy on another machine", made.KeyFile)
			return show(a, made, writeNewStore)
		},
	}))
}

type newStore struct {
	Store   string `json:"store"`
	KeyFile string `json:"key_file"`
	NewKey  bool   `json:"new_key"`
}

func (a *app) initStore(cmd *cobra.Command) (made newStore, err error) {
	address, keyFile, err := a.storeSettings(cmd)
	if err != nil {
		return made, err
	}
	key, err := store.ReadKeyFile(keyFile)
	if made.NewKey = errors.Is(err, fs.ErrNotExist); made.NewKey {
		key = store.NewKey()
	} else if err != nil {
		return made, badSetting(err)
	}
	access, err := store.NewAccess(address, key, os.Getenv)
	if err == nil && made.NewKey {
		err = store.WriteKeyFile(keyFile, key) // first, so that no store is ever without it
	}
	if err != nil {
		return made, badSetting(err)
	}
	made.Store, made.KeyFile = access.String(), keyFile
	err = asStoreOwner(access, func() error { return store.Init(cmd.Context(), access) })
	// A new key beside a store that was there would pass for its key. After a failure
	// that is no refusal, the store may have been made all the same.
	if kind := fault.KindOf(err); made.NewKey && (kind == fault.Conflict || kind == fault.Invalid || kind == fault.NotFound) {
		err = errors.Join(err, os.Remove(keyFile))
	}
	return made, err
}

func writeNewStore(w io.Writer, s newStore) error {
	which := "the key that was"
	if s.NewKey {
		which = "a new key"
	}
	_, err := fmt.Fprintf(w, "Made a store at %s, with %s in %s.\n", s.Store, which, s.KeyFile)
	return err
}
