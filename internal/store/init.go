package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"vhost-dedup/internal/store/engine"
	"vhost-dedup/internal/store/format"
)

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
