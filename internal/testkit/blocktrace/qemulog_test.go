package blocktrace

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/frontend"
)

// sampleLog has a batch of two reads that complete in reverse, a write and a
// flush. Among them are a serial port, a second disk, GET_ID, and an unfinished read.
const sampleLog = `7@100.000000:virtqueue_pop vq 0x1 elem 0xa in_num 2 out_num 1
7@100.000001:virtio_blk_handle_read vdev 0xd req 0xa sector 1 nsectors 3
7@100.000010:virtqueue_pop vq 0x1 elem 0xb in_num 2 out_num 1
7@100.000011:virtio_blk_handle_read vdev 0xd req 0xb sector 64 nsectors 8
7@100.001000:virtio_blk_req_complete vdev 0xd req 0xb status 0
7@100.001500:virtqueue_pop vq 0x2 elem 0xb in_num 1 out_num 1
7@100.002000:virtqueue_pop vq 0x3 elem 0xc in_num 2 out_num 1
7@100.002001:virtio_blk_handle_read vdev 0xe req 0xc sector 0 nsectors 8
7@100.002100:virtio_blk_req_complete vdev 0xe req 0xc status 0
7@100.003000:virtqueue_pop vq 0x1 elem 0xb in_num 1 out_num 3
7@100.003001:virtio_blk_handle_write vdev 0xd req 0xb sector 8 nsectors 16
7@100.004000:virtio_blk_req_complete vdev 0xd req 0xa status 0
7@100.005000:virtio_blk_req_complete vdev 0xd req 0xb status 0
7@100.005010:virtqueue_pop vq 0x1 elem 0xa in_num 2 out_num 1
7@100.005020:virtio_blk_req_complete vdev 0xd req 0xa status 0
7@100.005050:virtqueue_pop vq 0x1 elem 0xa in_num 1 out_num 1
7@100.006000:virtio_blk_req_complete vdev 0xd req 0xa status 0
7@100.007000:virtqueue_pop vq 0x1 elem 0xa in_num 2 out_num 1
7@100.007001:virtio_blk_handle_read vdev 0xd req 0xa sector 0 nsectors 8
`

func TestLogGivesTheRequestsOfTheWrittenDisk(t *testing.T) {
	want := Trace{
		{Type: frontend.Read, Offset: 512, Length: 1536, DoneBefore: 3},
		{Type: frontend.Read, Offset: 32768, Length: 4096, DoneBefore: 2},
		{Type: frontend.Write, Offset: 4096, Length: 8192, Think: 2 * time.Millisecond, DoneBefore: 3},
		{Type: frontend.Flush, Think: 50 * time.Microsecond, DoneBefore: 4},
	}
	assert.Equal(t, "the trace", fmt.Sprint(assert.Must(parseLog(strings.NewReader(sampleLog)))), fmt.Sprint(want))
}

func TestLogThatCannotBeReplayedIsRefused(t *testing.T) {
	for cause, change := range map[string][2]string{
		"no timestamp":    {"7@100.000000:", ""},
		"unknown event":   {"virtqueue_pop", "virtqueue_push"},
		"no such request": {"elem 0xc", "elem 0xf"},
		"part of a block": {"nsectors 16", "nsectors 15"},
		"second disk":     {"read vdev 0xe", "write vdev 0xe"},
		"no disk":         {"handle_write", "handle_read"},
		"with status 1":   {"status 0", "status 1"},
	} {
		_, err := parseLog(strings.NewReader(strings.Replace(sampleLog, change[0], change[1], 1)))
		assert.True(t, fmt.Sprintf("the error %q says %q", err, cause), err != nil && strings.Contains(err.Error(), cause))
	}
}
