package hdd_test

import (
	"errors"
	"os"
	"syscall"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
	"vhost-dedup/internal/testkit/pattern"
	"vhost-dedup/internal/testkit/testbed"
	"vhost-dedup/internal/testkit/workload"
)

const diskSize = 256 << 20

func startDisk(t *testing.T) (*testbed.Bed, *testbed.HDD) {
	t.Helper()
	bed := testbed.ForTest(t)
	backing := bed.Path("backing")
	assert.OK(t, testbed.SparseFile(backing, diskSize))
	disk, err := bed.StartHDD(t.Context(), backing)
	assert.OK(t, err)
	return bed, disk
}

func TestDaemonStoresItsDataOnTheBareDisk(t *testing.T) {
	bed, disk := startDisk(t)
	daemon, err := bed.StartDaemon(t.Context(), "--data", disk.Path, "--cache", "off")
	assert.OK(t, err)
	const size = 16 << 20
	socket, err := daemon.CreateVolume(t.Context(), "v", size)
	assert.OK(t, err)
	v, err := workload.Connect(socket, make([]pattern.ID, size/pattern.BlockSize), frontend.Options{})
	assert.OK(t, err)
	defer v.Close()

	before, err := disk.Usage()
	assert.OK(t, err)
	start := time.Now()
	assert.OK(t, v.Fill(nil))
	assert.OK(t, v.Verify())
	after, err := disk.Usage()
	assert.OK(t, err)
	const mediaTime = 2 * size * time.Second / 180e6
	used, took := after.Since(before), time.Since(start)
	if used.BytesWritten < size || used.BytesRead < size || used.Flushes == 0 || used.Busy < mediaTime-time.Millisecond || took < mediaTime {
		t.Errorf("writing and reading %d bytes took %v, and the disk counted %+v", size, took, used)
	}
}

func TestDiskKeepsItsSize(t *testing.T) {
	_, disk := startDisk(t)
	f, err := os.OpenFile(disk.Path, os.O_RDWR, 0)
	assert.OK(t, err)
	defer f.Close()
	if _, err := f.WriteAt(make([]byte, 4096), diskSize); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("a write past the end: %v", err)
	}
	if err := f.Truncate(diskSize / 2); !errors.Is(err, syscall.EPERM) {
		t.Errorf("truncating: %v", err)
	}
}
