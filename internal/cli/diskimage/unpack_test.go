package diskimage

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/partitioned"
)

// through returns what a shell command makes of content.
func through(t *testing.T, command string, content []byte) []byte {
	t.Helper()
	cmd := exec.Command("sh", "-c", command)
	cmd.Stdin = bytes.NewReader(content)
	output, err := cmd.Output()
	check(t, err)
	return output
}

// piped returns the path of a pipe that delivers content once.
func piped(t *testing.T, content []byte) string {
	t.Helper()
	path := namedPipe(t, "pipe")
	content = slices.Clone(content)                    // the caller may change it before the writer has ended
	go func() { _ = os.WriteFile(path, content, 0) }() // the reader may refuse it halfway
	return path
}

// smallDisk is longer than an input's head, and no whole number of blocks.
func smallDisk() []byte {
	disk := make([]byte, headBytes+tailBytes+smallSector)
	copy(disk, "\x01first")
	copy(disk[len(disk)-4:], "last")
	return disk
}

// copies counts the temporary copies that are made with the options.
func copies(count *int) Options {
	return Options{Callbacks: Callbacks{TempCopy: func(string) error { *count++; return nil }}}
}

func TestOnlyWhatQEMUReadsIsCopied(t *testing.T) {
	t.Parallel()
	raw, content := sampleDisk(t)
	for flags, want := range map[string]int{"-O raw": 0, "-O vpc -o subformat=fixed,force_size": 0, "-O qcow2": 1} {
		image := convert(t, raw, flags)
		for _, path := range []string{piped(t, image), save(t, "x.img", through(t, "zstd -1", image))} {
			var count int
			expectContent(t, path, copies(&count), content)
			assert.Equal(t, "copies of "+flags, count, want)
		}
	}
}

func TestCompressionIsToldByContent(t *testing.T) {
	t.Parallel()
	disk := smallDisk()
	for _, command := range []string{"gzip", "xz -0", "xz --x86 --lzma2=preset=0", "zstd", "pzstd", "bzip2", "gzip | zstd"} {
		packed := through(t, command, disk)
		expectContent(t, save(t, "x.img.xz", packed), Options{}, disk)
		expectRefusal(t, save(t, "x", packed[:len(packed)-1]), Options{}, fault.Damaged, "truncated")
		expectRefusal(t, save(t, "x", append(packed, "and more besides"...)), Options{}, fault.Invalid, "followed by other data")
		expectContent(t, save(t, "x", slices.Concat(packed, make([]byte, 512))), Options{}, disk)
	}
	expectRefusal(t, save(t, "x", through(t, "xz --arm64 --lzma2=preset=0", disk)), Options{}, fault.Invalid, "such as --arm64 or --riscv; unpack it")
	packed := through(t, "gzip", disk)
	expectContent(t, piped(t, packed), Options{}, disk)
	expectContent(t, save(t, "x.raw.gz", packed), Options{Format: Raw}, padded(packed))
	expectWarnings(t, open(t, save(t, "x.raw.gz", packed), Options{Format: Raw}), "leave that out")
	expectWarnings(t, open(t, save(t, "x.raw", packed), Options{}), "name says raw")
	expectRefusal(t, save(t, "x", through(t, "gzip | gzip | gzip | gzip", packed)), Options{}, fault.Invalid, "times over")
	packed[len(packed)-5]++ // the checksum
	expectRefusal(t, save(t, "x", packed), Options{}, fault.Damaged, "checksum")
}

func TestWhatIsInsideIsJudgedAsAFileIs(t *testing.T) {
	t.Parallel()
	disk := smallDisk()
	raw := save(t, "raw", disk)
	qcow2, vhd := convert(t, raw, "-O qcow2"), convert(t, raw, "-O vpc -o subformat=fixed,force_size")
	overlay := func(backing string) []byte {
		path := filepath.Join(filepath.Dir(raw), "overlay")
		qemuImg(t, "create", "-f", "qcow2", "-F", "raw", "-b", backing, path)
		return load(t, path)
	}
	for _, c := range []struct {
		name    string
		content []byte
		kind    fault.Kind
		words   string
	}{
		{"x.gz", nil, fault.Damaged, "empty"},
		{"x.img.gz", []byte("<html>Not Found</html>"), fault.Invalid, `begins "<html>`},
		{"x.qcow2.gz", disk, fault.Damaged, "name says that it is qcow2"},
		{"x.vhd.gz", disk, fault.Damaged, "name says that it is vhd"},
		{"x.gz", vhd[smallSector:], fault.Damaged, "footer counts"},
		{"x.gz", slices.Concat(disk, padded([]byte("koly\x00\x00\x00\x04"))), fault.Invalid, "Apple"},
		{"x.gz", qcow2[:len(qcow2)-70_000], fault.Damaged, `"the image" is truncated`},
		{"x.gz", overlay(raw), fault.Invalid, "add --follow-backing"},
		{"x.gz", overlay("raw"), fault.Invalid, "beside it"},
		{"x.gz", []byte("# Disk DescriptorFile\nRW 8 FLAT \"x-flat.vmdk\" 0\n"), fault.Invalid, "other files"},
	} {
		expectRefusal(t, save(t, c.name, through(t, "gzip", c.content)), Options{}, c.kind, c.words)
	}
	expectContent(t, save(t, "x.vhd.gz", through(t, "gzip", vhd)), Options{}, disk)
	expectContent(t, piped(t, overlay(raw)), Options{FollowBacking: true}, disk)
}

// The footer must be held back wherever a chunk happens to end.
func TestEndOfAnInputAtEveryBoundary(t *testing.T) {
	t.Parallel()
	for _, length := range []int{3, headBytes, chunkBytes, chunkBytes + tailBytes - smallSector, chunkBytes + tailBytes, 2*chunkBytes + 1} {
		disk := bytes.Repeat([]byte{1}, length)
		expectContent(t, save(t, "x", through(t, "zstd", disk)), Options{}, padded(disk))
		if length >= chunkBytes {
			vhd := convert(t, save(t, "raw", padded(disk)), "-O vpc -o subformat=fixed,force_size")
			expectContent(t, save(t, "x", through(t, "zstd", vhd)), Options{}, padded(disk))
		}
	}
}

func TestCutPipeIsRefusedWhereItShows(t *testing.T) {
	t.Parallel()
	disk := smallDisk()
	partitioned.MBR(disk, linux(8, 4000))
	expectRefusal(t, piped(t, disk), Options{}, fault.Damaged, "partition 1 reaches past the end")
	expectContent(t, piped(t, disk), Options{Format: Raw}, disk)
	packed := through(t, "gzip", disk)
	expectRefusal(t, piped(t, packed), Options{}, fault.Damaged, "partition 1 reaches past the end")
	expectContent(t, save(t, "x", packed), Options{}, disk)
}

func TestExpansionIsBounded(t *testing.T) {
	t.Parallel()
	limited := Options{MaxSize: 2 << 20}
	expectContent(t, save(t, "x", through(t, "gzip", make([]byte, limited.MaxSize))), limited, make([]byte, limited.MaxSize))
	expectRefusal(t, save(t, "x", through(t, "gzip", make([]byte, limited.MaxSize+1))), limited, fault.Invalid, "more than 2M")

	// These are cut short, which only reading to the end would show.
	for _, start := range []string{"\x01", "QFI\xfb"} {
		packed := through(t, "gzip", append([]byte(start), make([]byte, 4<<20)...))
		expectRefusal(t, save(t, "x", packed[:len(packed)-1]), limited, fault.Invalid, "more than 2M")
	}

	_, err := Open(t.Context(), save(t, "x", declaring(t, 3<<20, "\x01")), limited)
	expectError(t, err, fault.Invalid, "more than 2M")
}

// declaring returns the start of an archive whose disk says that it has size bytes.
func declaring(t *testing.T, size int64, start string) []byte {
	t.Helper()
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	check(t, w.WriteHeader(&tar.Header{Name: "d.img", Size: size}))
	assert.Must(w.Write(append([]byte(start), make([]byte, 1<<20)...)))
	return through(t, "zstd", archive.Bytes())
}

func TestTemporaryCopy(t *testing.T) {
	disk, dir := smallDisk(), t.TempDir()
	packed := save(t, "x", through(t, "gzip", convert(t, save(t, "raw", disk), "-O qcow2")))
	huge := save(t, "x", declaring(t, 1<<62, "QFI\xfb"))
	t.Setenv("TMPDIR", dir)

	var told string
	image := open(t, packed, Options{Callbacks: Callbacks{TempCopy: func(dir string) error { told = dir; return nil }}})
	assert.Equal(t, "the copy's place", told, dir)
	expectEmpty(t, dir) // so a kill would leave nothing
	check(t, image.Close())
	assert.Fails(t, image.tempCopy.Close(), os.ErrClosed)

	var count int
	expectRefusal(t, huge, copies(&count), fault.NoSpace, "no room for a temporary copy in \""+dir)
	assert.Equal(t, "copies begun without room", count, 0)

	filling := assert.Must(newTempCopy(0, Callbacks{}))
	defer filling.Close()
	filling.reserve = math.MaxInt64
	_, err := filling.save(newInput(t.Context(), bytes.NewReader(disk), "x", 0), 0, func() {})
	expectError(t, err, fault.NoSpace, "TMPDIR")

	t.Setenv("TMPDIR", dir+"/absent")
	expectRefusal(t, packed, Options{}, fault.Failed, "TMPDIR")
}

func TestStalledPipeCanBeInterrupted(t *testing.T) {
	t.Parallel()
	path := namedPipe(t, "pipe")
	writer := assert.Must(os.OpenFile(path, os.O_RDWR, 0))
	defer writer.Close()
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_, _ = writer.Write(make([]byte, 2*headBytes)) // more than the pipe holds
		cancel()
	}()
	image, err := Open(ctx, path, Options{})
	if err == nil {
		err = errors.Join(image.Content(func(int64, []byte) error { return nil }), image.Close())
	}
	assert.Fails(t, err, context.Canceled)
}

// A lateSignal ends only once someone waits for it.
type lateSignal struct {
	context.Context
	cancel func()
}

func (s lateSignal) Done() <-chan struct{} {
	s.cancel()
	return s.Context.Done()
}

func TestInterruptedWriterIsNoEnd(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Open(lateSignal{ctx, cancel}, piped(t, []byte{1}), Options{})
	assert.Fails(t, err, context.Canceled)
}

func TestSinkCanEndARunOfZeros(t *testing.T) {
	t.Parallel()
	image := open(t, save(t, "x", through(t, "zstd", make([]byte, 4<<20))), Options{})
	stop := errors.New("enough")
	assert.Fails(t, image.Content(func(int64, []byte) error { return stop }), stop)
	assert.Equal(t, "the size", image.Size, extent.UnknownSize)
}

func TestProgressFollowsThePackedFile(t *testing.T) {
	t.Parallel()
	_, content := sampleDisk(t)
	packed := through(t, "gzip -1", content)
	var done []int64
	expectContent(t, save(t, "x", packed), Options{Callbacks: Callbacks{Progress: func(n, total int64) {
		assert.Equal(t, "the total", total, int64(len(packed)))
		done = append(done, n)
	}}}, content)
	assert.True(t, "progress rises", len(done) > 1 && slices.IsSorted(done) && done[0] < done[len(done)-1])
}

func TestProbeLeavesAPipeAlone(t *testing.T) {
	t.Parallel()
	path := piped(t, bytes.Repeat([]byte{1}, smallSector))
	assert.Equal(t, "the length", assert.Must(Probe(t.Context(), path, Options{})).Length, 0)
	expectContent(t, path, Options{}, bytes.Repeat([]byte{1}, smallSector))
}
