package store

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

// The config is kept twice, since no key can be derived without the ID in it.
const (
	configName = "config"
	configCopy = "config.copy"
)

func readConfig(ctx context.Context, objects *engine.Client, object string) ([]byte, error) {
	config := make([]byte, format.MaxConfig)
	n, err := objects.Get(ctx, object, 0, config)
	return config[:n], required(object, err)
}

func openConfig(ctx context.Context, objects *engine.Client, key []byte) (*format.Keys, error) {
	failure := ErrNoStore
	for _, object := range []string{configName, configCopy} {
		var keys *format.Keys
		config, err := readConfig(ctx, objects, object)
		if err == nil {
			keys, err = format.ParseConfig(config, key)
		}
		if errors.Is(err, format.ErrMalformed) {
			failure = damaged(object, err)
		} else if !errors.Is(err, errMissing) {
			return keys, err
		}
	}
	return nil, failure
}

// checkConfigs compares both with the one that opened the store.
func (c *check) checkConfigs(ctx context.Context) error {
	for object, other := range map[string]string{configName: configCopy, configCopy: configName} {
		config, err := readConfig(ctx, c.objects, object)
		if unlessDamage(err) != nil {
			return err
		}
		if bytes.Equal(config, c.keys.Config) {
			continue
		}
		cause := errMissing
		if err == nil {
			_, cause = format.ParseConfig(config, nil)
		}
		advice := fmt.Errorf("%w: restore it by copying the object %s to this name", cause, other)
		if !errors.Is(cause, errMissing) && !errors.Is(cause, format.ErrMalformed) {
			advice = fmt.Errorf("it is whole but differs from %s, so one of them is another store's: save both, and try each under both names", other)
		}
		_ = c.addProblem(damaged(object, advice))
	}
	return nil
}

// Init makes a store in an empty directory or under an unused prefix of a bucket.
func Init(ctx context.Context, access Access) error {
	e, key, err := access.connect()
	if err != nil {
		return err
	}
	defer e.Close()
	if err := initialize(ctx, e, key); err != nil {
		return fmt.Errorf("store %s: %w", access, err)
	}
	return nil
}

func initialize(ctx context.Context, e engine.Engine, key []byte) error {
	objects := engine.NewClient(e, nil)
	for _, object := range []string{configName, configCopy} {
		if _, err := objects.Get(ctx, object, 0, make([]byte, format.ConfigSize)); !errors.Is(err, engine.ErrNotFound) {
			return cmp.Or(err, ErrExists)
		}
	}
	present, err := objects.List(ctx, "", "")
	if err != nil {
		return err
	}
	for _, object := range present {
		// An S3 console's empty folder is an object whose name is the prefix.
		if object.Name != "" && !strings.HasPrefix(object.Name, engine.Probe) && !strings.HasPrefix(object.Name, engine.TempPrefix) {
			return fmt.Errorf("%w: a new store needs an empty place, and this one holds %.80q", ErrInvalid, object.Name)
		}
	}
	if dir, ok := e.(*engine.Dir); ok {
		if err := dir.Make(); err != nil {
			return err
		}
	}
	config := format.NewConfig(key)
	if err = objects.Create(ctx, configName, config); errors.Is(err, engine.ErrExists) {
		return ErrExists
	} else if err != nil {
		return err
	}
	return objects.Create(ctx, configCopy, config)
}
