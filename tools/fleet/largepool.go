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
	"time"

	"github.com/spf13/pflag"

	"vhost-dedup/internal/size"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/tools/rig"
)

// A large pool is fillVolumes equal volumes of pattern.Counter blocks, all distinct.
const (
	fillVolumes = 8
	// bytesPerMemory is the proportion of 160 GiB to 512 MiB, or of a 4 TB disk to 12 GiB.
	bytesPerMemory = 320
	minMemory      = 32 * mib
	// settleLimit only turns a daemon that never rests into an error.
	settleLimit = 2 * time.Hour
)

// largePools are the flags of the large parts, and the pools that they copy.
type largePools struct {
	size, memory size.Flag
	load         time.Duration
	// current is for the program under test, and released is of the last release.
	current, released string
	temporary         string // holds those of the two that no flag names
}

func (l *largePools) defineFlags() {
	l.size = 160 << 30
	pflag.Var(&l.size, "size", "the distinct data in the large pool")
	pflag.Var(&l.memory, "memory", "--memory for the large pool (default: 512M for each 160G)")
	pflag.DurationVar(&l.load, "load", 3*time.Minute, "how long to write all over the large pool")
	pflag.StringVar(&l.current, "pool", "", "keep the large pool in this `directory`, or reuse the one that is there")
	pflag.StringVar(&l.released, "old-pool", "", "the same for the `directory` of the last release's pool, which large-upgrade needs")
}

func (l *largePools) check() error {
	if l.size < 1<<30 || l.size%(1<<30) != 0 {
		return errors.New("--size must be whole GiB")
	}
	if l.load < time.Second {
		return errors.New("--load must be at least 1s")
	}
	return nil
}

func (l *largePools) bytes() int64 { return int64(l.size) }

func (l *largePools) memoryBytes() int64 {
	return cmp.Or(int64(l.memory), max(l.bytes()/bytesPerMemory/mib*mib, minMemory))
}

func (l *largePools) memoryFlag() string { return fmt.Sprint("--memory=", l.memoryBytes()) }

func (l *largePools) String() string { return size.Format(l.bytes()) }

// place returns kept, or else where this invocation has the pool of that name.
func (l *largePools) place(kept, name string) (dir string, err error) {
	if kept != "" {
		return filepath.Abs(kept)
	}
	if l.temporary == "" {
		l.temporary, err = os.MkdirTemp("/var/tmp", "vd")
	}
	return filepath.Join(l.temporary, name), err
}

func (l *largePools) removeTemporary() {
	if err := os.RemoveAll(l.temporary); err != nil {
		fmt.Fprintln(os.Stderr, err)
	}
}

func fillName(i int) string { return fmt.Sprint("fill", i) }

// fillVolume returns what the i-th volume was made with.
func (l *largePools) fillVolume(i int) volume {
	v := newVolume(fillName(i), l.bytes()/fillVolumes)
	for block := range v.blocks {
		v.blocks[block] = pattern.Counter(int64(i*len(v.blocks) + block))
	}
	return v
}

func (l *largePools) fillVolumes() []volume {
	volumes := make([]volume, fillVolumes)
	for i := range volumes {
		volumes[i] = l.fillVolume(i)
	}
	return volumes
}

// counterImage is a disk image of the pattern.Counter blocks from next to end.
type counterImage struct{ next, end int64 }

// WriteTo is how exec copies it into a command's standard input.
func (c *counterImage) WriteTo(w io.Writer) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{c}, make([]byte, mib))
}

func (c *counterImage) Read(p []byte) (n int, err error) {
	if c.next == c.end {
		return 0, io.EOF
	}
	if len(p) < blockSize {
		return 0, io.ErrShortBuffer
	}
	for ; n+blockSize <= len(p) && c.next < c.end; n, c.next = n+blockSize, c.next+1 {
		pattern.Counter(c.next).Fill(p[n:])
	}
	return n, nil
}

// importCounters makes a volume of that many counter blocks, from first on.
func (r *testHost) importCounters(ctx context.Context, name string, first, blocks int64) error {
	cmd := r.daemon.Command(ctx, "volume", "import", name, "-", "--format", "raw")
	cmd.Stdin = &counterImage{first, first + blocks}
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("import %s: %w\n%s", name, err, out)
	}
	return nil
}

// fill adds that much distinct data to r's pool.
func (r *testHost) fill(ctx context.Context, bytes int64) (err error) {
	blocks := bytes / fillVolumes / blockSize
	for i := 0; i < fillVolumes && err == nil; i++ {
		err = r.importCounters(ctx, fillName(i), int64(i)*blocks, blocks)
	}
	return err
}

// ensurePool has program make a large pool in dir, unless that exists. An empty
// program is the one under test. A run that is interrupted leaves no pool in dir.
func (b *bench) ensurePool(ctx context.Context, dir, program string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	partial, err := os.MkdirTemp(filepath.Dir(dir), filepath.Base(dir)+".partial")
	if err != nil {
		return err
	}
	defer os.RemoveAll(partial)
	rig.Linef("Making a pool of %s in %s.", &b.large, dir)
	err = b.onHost(ctx, "the large pool", func(r *testHost) error {
		if err := r.usePool(partial, b.large.memoryFlag()); err != nil {
			return err
		}
		if program != "" {
			r.daemon.Use(program)
		}
		if err := r.daemon.Start(ctx); err != nil {
			return err
		}
		return r.fill(ctx, b.large.bytes())
	})
	if err != nil {
		return err
	}
	return os.Rename(partial, dir)
}

// currentPool returns the directory of the large pool, which must not be changed.
func (b *bench) currentPool(ctx context.Context) (string, error) {
	dir, err := b.large.place(b.large.current, "current")
	if err != nil {
		return "", err
	}
	return dir, b.ensurePool(ctx, dir, "")
}

// copyPool gives r a stopped daemon with a copy of the pool in dir. The copy has no
// holes, since the pool's own files have their space before they are written.
func (b *bench) copyPool(ctx context.Context, r *testHost, dir string) error {
	if err := r.usePool(r.file("pool"), b.large.memoryFlag()); err != nil {
		return err
	}
	return rig.Command(ctx, "cp", "--archive", "--sparse=never", "--reflink=never", dir+"/.", r.daemon.Pool)
}

// startLarge starts r's daemon, and waits for all that it does by itself, such as an upgrade.
func (b *bench) startLarge(ctx context.Context, r *testHost) error {
	if err := r.daemon.Start(ctx); err != nil {
		return err
	}
	stats, err := r.stats(ctx)
	if err != nil {
		return err
	}
	if stored := stats.PhysicalBlocks * blockSize; stored != b.large.bytes() {
		return fmt.Errorf("the kept pool holds %s, and --size is %s", size.Format(stored), &b.large)
	}
	_, err = r.settle(ctx)
	return err
}

// settleTime is how long a daemon must do no I/O to be at rest.
const settleTime = 3 * time.Second

// settle waits until the daemon is at rest, and returns when that began.
func (r *testHost) settle(ctx context.Context) (since time.Time, err error) {
	var last rig.IO
	since = time.Now()
	err = rig.Poll(ctx, "the daemon to rest", 50*time.Millisecond, settleLimit, func() (bool, error) {
		now, err := rig.IOOf(r.daemon.PID())
		if now != last {
			last, since = now, time.Now()
		}
		if err != nil || time.Since(since) < settleTime {
			return false, err
		}
		stats, err := r.stats(ctx)
		return stats.IndexReady, err
	})
	return since, err
}

// largeDiskSize leaves ample room for the pool, which takes a thirtieth of what it holds.
func (b *bench) largeDiskSize() int64 { return max(diskSize, b.large.bytes()/5) }

// onLarge is onHDD with a copy of the large pool. Its daemon runs during prepare,
// which may be nil, and is stopped when measure begins.
func (b *bench) onLarge(ctx context.Context, prepare, measure func(*testHost) error) error {
	dir, err := b.currentPool(ctx)
	if err != nil {
		return err
	}
	return b.onHDDOfSize(ctx, ourName, b.largeDiskSize(), func(r *testHost) error {
		if err := b.copyPool(ctx, r, dir); err != nil {
			return err
		}
		if err := b.startLarge(ctx, r); err != nil || prepare == nil {
			return err
		}
		return prepare(r)
	}, measure)
}

// A moment is when, after a cold start, a measurement begins.
type moment string

const (
	afterStart moment = "just after a start"
	atRest     moment = "at rest"
)

// atBothMoments returns the rows of measure on the large pool, from a cold start
// for each moment, and then a row for the host's page cache.
func (b *bench) atBothMoments(ctx context.Context, prepare func(*testHost) error, measure func(*testHost, moment) ([]row, error)) (rows []row, err error) {
	var cached int64
	err = b.onLarge(ctx, prepare, func(r *testHost) error {
		for _, when := range []moment{afterStart, atRest} {
			if err := r.startCold(ctx, when); err != nil {
				return err
			}
			measured, err := measure(r, when)
			if err != nil {
				return err
			}
			for _, row := range measured {
				row.Name += ", " + string(when)
				rows = append(rows, row)
			}
			now, err := rig.CachedBytes(r.daemon.Pool)
			if cached = max(cached, now); err != nil {
				return err
			}
		}
		return nil
	})
	return append(rows, pageCacheRow(cached)), err
}

func (r *testHost) startCold(ctx context.Context, when moment) (err error) {
	if err := r.dropCaches(); err != nil {
		return err
	}
	if r.beforeStart, err = r.usage(); err != nil {
		return err
	}
	if err = r.daemon.Start(ctx); err == nil && when == atRest {
		_, err = r.settle(ctx)
	}
	return err
}

func pageCacheRow(bytes int64) row {
	return row{Name: "The pool's files in the host's page cache afterwards", Figure: toMiB(bytes), Unit: " MiB"}
}
