package guest

import (
	"archive/tar"
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"

	"vhost-dedup/internal/testkit/buildcache"
)

// ServerInstalls is the number of ServerDisks.
const ServerInstalls = 4

// ServerDisks returns the paths of cached raw disks, each a RootDisk that also
// has Python and runs PostgreSQL and nginx. They hold the same files, laid down
// in different orders, as separate installs would. They are shared: boot copies.
func ServerDisks(ctx context.Context) ([]string, error) {
	source := debian{suite: suite, packages: slices.Concat(rootDiskPackages, []string{"python3", "postgresql", "nginx"})}
	inputs := append([]string{rootDiskScript, string(runnerScript)}, source.packages...)
	dir, err := buildcache.Ensure(buildcache.Key("servers-"+suite, inputs...), func(dir string) error {
		fmt.Fprintf(os.Stderr, "Installing %d Debian servers in %s, once.\n", ServerInstalls, filepath.Dir(dir))
		return installServers(ctx, source, dir)
	})
	return serverDisksIn(dir), err
}

func serverDisksIn(dir string) []string {
	disks := make([]string, ServerInstalls)
	for i := range disks {
		disks[i] = filepath.Join(dir, fmt.Sprint("disk", i))
	}
	return disks
}

func installServers(ctx context.Context, source debian, dir string) error {
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	scratch, err := os.MkdirTemp("/var/tmp", "vd")
	if err != nil {
		return err
	}
	defer os.RemoveAll(scratch)
	system, shuffled := filepath.Join(scratch, "system.tar"), filepath.Join(scratch, "shuffled.tar")
	if err := source.mmdebstrap(ctx, system, "--variant=important"); err != nil {
		return err
	}
	for i, disk := range serverDisksIn(dir) {
		if err := shuffleTar(system, shuffled, uint64(i)); err != nil {
			return fmt.Errorf("guest: reorder %s: %w", system, err)
		}
		if err := installSystem(ctx, filepath.Join(scratch, filepath.Base(disk)), shuffled, disk); err != nil {
			return err
		}
	}
	return nil
}

// A tarMember is an entry of a tar file, and where its content lies there.
type tarMember struct {
	*tar.Header
	offset int64
}

// shuffleTar copies a tar file with its directories' files in an order that
// depends on seed. The files of one directory stay together, as a package
// manager leaves them.
func shuffleTar(from, to string, seed uint64) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	members, err := listTar(in)
	if err != nil {
		return err
	}
	out, err := os.Create(to)
	if err != nil {
		return err
	}
	defer out.Close()
	buffered := bufio.NewWriterSize(out, 1<<20)
	archive := tar.NewWriter(buffered)
	for _, m := range shuffleMembers(members, seed) {
		if err := archive.WriteHeader(m.Header); err != nil {
			return err
		}
		if _, err := io.Copy(archive, io.NewSectionReader(in, m.offset, m.Size)); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), buffered.Flush(), out.Close())
}

func listTar(file *os.File) ([]tarMember, error) {
	var members []tarMember
	for archive := tar.NewReader(file); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return members, nil
		}
		if err != nil {
			return nil, err
		}
		offset, err := file.Seek(0, io.SeekCurrent) // the reader has no buffer
		if err != nil {
			return nil, err
		}
		members = append(members, tarMember{header, offset})
	}
}

// shuffleMembers puts directories first and links last, since each must follow
// what it names.
func shuffleMembers(members []tarMember, seed uint64) []tarMember {
	var directories, links []tarMember
	var parents []string
	files := map[string][]tarMember{}
	for _, m := range members {
		switch parent := path.Dir(m.Name); m.Typeflag {
		case tar.TypeDir:
			directories = append(directories, m)
		case tar.TypeLink, tar.TypeSymlink:
			links = append(links, m)
		default:
			if files[parent] == nil {
				parents = append(parents, parent)
			}
			files[parent] = append(files[parent], m)
		}
	}
	ordered := directories
	for _, i := range rand.New(rand.NewPCG(seed, 0)).Perm(len(parents)) {
		ordered = append(ordered, files[parents[i]]...)
	}
	return append(ordered, links...)
}
