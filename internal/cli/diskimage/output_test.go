package diskimage

import (
	"bytes"
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/extent"
	"vhost-dedup/internal/testkit/assert"
)

func write(ctx context.Context, path string, options OutputOptions, content []byte) error {
	output, err := Create(ctx, path, int64(len(content)), options)
	if err != nil {
		return err
	}
	defer output.Discard()
	if err := extent.SkipZeros(output.Write)(0, content); err != nil {
		return err
	}
	return output.Commit()
}

func expectError(t *testing.T, err error, kind fault.Kind, words string) {
	t.Helper()
	if err == nil || fault.KindOf(err) != kind || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got %v of kind %s; want one line of kind %s with %q", err, fault.KindOf(err), kind, words)
	}
}

func expectEmpty(t *testing.T, dir string) {
	t.Helper()
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("%v is left (%v)", left, err)
	}
}

func TestOutputIsWhatItsNameSays(t *testing.T) {
	_, content := sampleDisk(t)
	dir := t.TempDir()
	for name, words := range map[string]string{
		"x.img.LZ4": "lz4 file", "x.raw.br": "brotli", "x.gz.xz": "only once", "x.vmdk.gz": "vmdk", "x.tar.gz": "archive", "x.tar": "archive", "x.ova": "archive",
		"x.qed": "QED", "x.VMDK": "vmdk", "x.vhd.bak": "format vhd", "x.avhdx": "vhdx", "absent/": "directory",
	} {
		expectError(t, write(t.Context(), dir+"/"+name, OutputOptions{}, content), fault.Invalid, words)
	}
	expectError(t, write(t.Context(), dir+"/x.lz4", OutputOptions{Format: Raw}, content), fault.Invalid, "lz4 file")
	expectEmpty(t, dir)

	for _, c := range []struct {
		name        string
		given, want Format
	}{
		{"a", "", Raw}, {"a.img", "", Raw}, {"a.qcow2.raw", "", Raw}, {"a.QCOW2", "", QCOW2}, {"a.qcow2.tmp", "", QCOW2},
		{"shop.com.br", "", Raw}, {"b.img", QCOW2, QCOW2}, {"b.vmdk", Raw, Raw}, {"b.qcow2", Raw, Raw},
	} {
		path := filepath.Join(dir, c.name)
		check(t, write(t.Context(), path, OutputOptions{Format: c.given}, content))
		expectContent(t, path, Options{Format: c.want}, content)
	}
}

func TestOutputReplacesOnlyWhatItMay(t *testing.T) {
	path := filepath.Join(t.TempDir(), "x")
	output, err := Create(t.Context(), path, 512, OutputOptions{})
	check(t, err)
	defer output.Discard()
	qemuImg(t, "create", "-f", "qcow2", path, "1M")
	expectError(t, output.Commit(), fault.Conflict, "--force")

	vm, err := openNBD(t.Context(), &layer{Filename: path, Format: QCOW2})
	check(t, err)
	content := bytes.Repeat([]byte{1}, 512)
	expectError(t, write(t.Context(), path, OutputOptions{Replace: true}, content), fault.Conflict, "shut its VM down")
	check(t, vm.Close())
	check(t, write(t.Context(), path, OutputOptions{Replace: true}, content))
	expectContent(t, path, Options{}, content)
}

func TestParentOfALinkIsTheKernels(t *testing.T) {
	innocent := save(t, "x", []byte{1})
	meant := save(t, "x", []byte{2})
	below, link := filepath.Join(filepath.Dir(meant), "below"), filepath.Join(filepath.Dir(innocent), "link")
	check(t, errors.Join(os.Mkdir(below, 0o700), os.Symlink(below, link)))
	expectContent(t, link+"/../x", Options{}, padded([]byte{2}))
	check(t, write(t.Context(), link+"/../x", OutputOptions{Replace: true}, []byte{3}))
	if got := append(load(t, innocent), load(t, meant)...); !bytes.Equal(got, []byte{1, 3}) {
		t.Errorf("the two files hold %v", got)
	}
}

func namedPipe(t *testing.T, name string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, unix.Mkfifo(path, 0o600))
	return path
}

func TestStreamHasEveryHole(t *testing.T) {
	_, content := sampleDisk(t)
	content = append(append(make([]byte, 8192), content...), make([]byte, 2<<20)...)
	pipe := namedPipe(t, "pipe")
	written := make(chan error)
	go func() { written <- write(t.Context(), pipe, OutputOptions{}, content) }()
	got := load(t, pipe)
	check(t, <-written)
	if !bytes.Equal(got, content) {
		t.Errorf("the pipe carried other bytes (%d, want %d)", len(got), len(content))
	}
}

func TestOutputIsCompressedAsItsNameAsks(t *testing.T) {
	t.Parallel()
	disk, dir := append(smallDisk(), make([]byte, 8192)...), t.TempDir()
	for name, program := range map[string]string{"x.gz": "gzip", "x.img.ZST": "zstd", "x.raw.xz.tmp": "xz", "x.bz2": "bzip2", "x.qcow2.zst": "zstd"} {
		path, format, wantCopies := filepath.Join(dir, name), Raw, 0
		if strings.Contains(name, "qcow2") {
			format, wantCopies = QCOW2, 1
		}
		var count int
		check(t, write(t.Context(), path, OutputOptions{Callbacks: copies(&count).Callbacks}, disk))
		expectContent(t, save(t, "x", through(t, program+" -d", load(t, path))), Options{Format: format}, disk)
		assert.Equal(t, "copies for "+name, count, wantCopies)
	}
	dir = t.TempDir()
	expectError(t, write(t.Context(), dir+"/x.qcow2.gz", OutputOptions{DataBytes: 1 << 62}, disk), fault.NoSpace, "TMPDIR")
	expectEmpty(t, dir)
}

func TestAbandonedStreamDoesNotUnpack(t *testing.T) {
	t.Parallel()
	_, content := sampleDisk(t)
	pipe := namedPipe(t, "x.gz")
	go func() {
		if output, err := Create(t.Context(), pipe, 2*int64(len(content)), OutputOptions{}); err == nil {
			_ = output.Write(0, content)
			output.Discard()
		}
	}()
	_, err := read(t, pipe, Options{})
	assert.Equal(t, "the kind of error", fault.KindOf(err), fault.Damaged)
}

func TestLongHoleCanBeInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	dir := t.TempDir()
	output, err := Create(ctx, dir+"/x", 1<<30, OutputOptions{Callbacks: Callbacks{Progress: func(int64, int64) { cancel() }}})
	check(t, err)
	assert.Fails(t, output.Commit(), context.Canceled)
	output.Discard()
	expectEmpty(t, dir)
}

// So little is written that only the end of the stream can report the failure.
func TestStreamReportsItsLastWrite(t *testing.T) {
	expectError(t, write(t.Context(), "/dev/full", OutputOptions{}, make([]byte, 512)), fault.NoSpace, "full")
}

func TestStalledStreamCanBeInterrupted(t *testing.T) {
	pipe := namedPipe(t, "pipe")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := write(ctx, pipe, OutputOptions{}, make([]byte, 512)); !errors.Is(err, context.Canceled) {
		t.Errorf("with no reader: %v", err)
	}

	ctx, cancel = context.WithCancel(t.Context())
	defer cancel()
	written := make(chan error)
	go func() { written <- write(ctx, pipe, OutputOptions{}, make([]byte, 8<<20)) }()
	reader, err := os.Open(pipe)
	check(t, err)
	defer reader.Close()
	_, err = reader.Read(make([]byte, 1))
	check(t, err)
	cancel()
	if err := <-written; !errors.Is(err, context.Canceled) {
		t.Errorf("with a reader that has stopped: %v", err)
	}
}
