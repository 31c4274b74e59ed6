package layout

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// eachDamage zeroes each page of a file in turn, and flips bytes of it.
func eachDamage(t *testing.T, path string, check func(sound []byte)) {
	t.Helper()
	sound := assert.Must(os.ReadFile(path))
	for page := 0; page < len(sound); page += pageSize {
		for _, at := range []int{-1, 9, pageSize / 2, pageSize - 3, pageSize - 12} {
			damaged := bytes.Clone(sound)
			if at < 0 {
				clear(damaged[page:][:pageSize])
			} else {
				damaged[page+at] ^= 1
			}
			assert.OK(t, os.WriteFile(path, damaged, 0o600))
			check(sound)
		}
	}
	assert.OK(t, os.WriteFile(path, sound, 0o600))
}

func TestSmallFileSurvivesAnyBadPage(t *testing.T) {
	for _, size := range []int{30, pageSize - trailerSize, pageSize} {
		path, want := filepath.Join(t.TempDir(), "file"), bytes.Repeat([]byte{'x'}, size)
		assert.OK(t, ReplaceFile(path, want))
		eachDamage(t, path, func(sound []byte) {
			faults := 0
			got := assert.Must(ReadFile(path, func(error) { faults++ }))
			assert.True(t, "it is read, reported and mended", bytes.Equal(got, want) && faults == 1 && bytes.Equal(assert.Must(os.ReadFile(path)), sound))
		})
	}
}

type badSector struct {
	content []byte
	at      int64
}

func (b badSector) ReadAt(p []byte, off int64) (int, error) {
	if off <= b.at && b.at < off+int64(len(p)) {
		return 0, syscall.EIO
	}
	return bytes.NewReader(b.content).ReadAt(p, off)
}

func TestSmallFileSurvivesAnUnreadablePage(t *testing.T) {
	for _, at := range []int64{0, pageSize} {
		f := assert.Must(readSmall(badSector{twice([]byte("key")), at}, 2*pageSize))
		assert.True(t, "it is read, and the half is known", string(f.content) == "key" && errors.Is(f.fault, syscall.EIO) && f.faultAt == at)
	}
}

func TestSmallFileThatHasLostBothHalvesIsAnError(t *testing.T) {
	dir := t.TempDir()
	assert.OK(t, os.WriteFile(filepath.Join(dir, "file"), bytes.ReplaceAll(twice([]byte("key")), []byte("key"), []byte("kez")), 0o600))
	assert.Fails(t, errors.Join(VerifyFiles(dir, func(error) {})...), errChecksum)
}

func TestSmallFileOfAnEarlierReleaseGainsItsCopy(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	for _, want := range [][]byte{[]byte("an ID"), bytes.Repeat([]byte{'1'}, 2*pageSize)} {
		assert.OK(t, os.WriteFile(path, want, 0o600))
		got := assert.Must(ReadFile(path, nil))
		assert.True(t, "it is read, and written twice", bytes.Equal(got, want) && bytes.Equal(assert.Must(os.ReadFile(path)), twice(want)))
	}
}

func TestRecordSurvivesAnyBadPage(t *testing.T) {
	want := Layout{Pool: t.TempDir(), RunDir: "/run/elsewhere"}
	announcement := assert.Must(want.Announce(Policy{MaxData: 1 << 30}, Settings{}))
	defer announcement.Close()
	for _, name := range []string{recordName, recordCopy} {
		eachDamage(t, filepath.Join(want.Pool, name), func([]byte) {
			got, daemon, err := Find(want.Pool)
			assert.True(t, "the daemon is found", err == nil && got == want && daemon.Alive && daemon.MaxData == 1<<30)
		})
	}
}
