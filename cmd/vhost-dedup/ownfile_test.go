package main

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"vhost-dedup/internal/base/fault"
)

func TestNoPoolsFileIsTakenForOutput(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "disk.img")
	own, other := newCLI(t, "--data", data).serving(), newCLI(t).serving()
	a := app{poolFlag: own.Pool}
	alias := func(link func(target, name string) error, target string) string {
		name := own.bed.Path("alias.img")
		check(t, link(target, name))
		return name
	}
	refused := []string{
		data, alias(os.Symlink, data),
		alias(os.Link, filepath.Join(own.Pool, "journal")), alias(os.Link, filepath.Join(other.Pool, "data")),
		alias(os.Symlink, other.RunPath("")) + "/../journal",
	}
	for _, c := range []*cli{own, other} {
		entries, err := os.ReadDir(c.Pool)
		check(t, err)
		for _, entry := range entries {
			path := filepath.Join(c.Pool, entry.Name())
			refused = append(refused, path, alias(os.Symlink, path), filepath.Join(alias(os.Symlink, c.Pool), entry.Name()))
		}
	}
	for _, path := range refused {
		if err := a.refuseOwnFile(path); fault.KindOf(err) != fault.Invalid {
			t.Errorf("%s: %v", path, err)
		}
	}

	backup, pipe := filepath.Join(own.Pool, "backup.img"), own.bed.Path("pipe")
	check(t, os.WriteFile(backup, noise(1, 4096), 0o600))
	check(t, syscall.Mkfifo(pipe, 0o600))
	for _, path := range []string{backup, pipe, own.file("data", nil), own.bed.Path("absent"), filepath.Join(own.Pool, "new"), os.DevNull} {
		if err := a.refuseOwnFile(path); err != nil {
			t.Errorf("%s: %v", path, err)
		}
	}
}
