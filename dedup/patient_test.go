package dedup

import (
	"testing"
	"testing/synctest"
	"time"

	"vhost-dedup/dedup/internal/fill"
	"vhost-dedup/dedup/internal/ioqueue"
	"vhost-dedup/internal/testkit/assert"
)

func TestWriteThatIsTriedAgainLeavesTheReserveAlone(t *testing.T) {
	const blocks = 16
	r := newRig(t, Options{MaxData: 16 << 20})
	q := assert.Must(r.create("disk").NewQueue(nil))
	defer q.Close()
	do := func(request *Request) error {
		q.Submit(request)
		ioqueue.Drain(q)
		return request.Payload.(*slicePayload).err
	}
	var bulk *Request
	for at := 0; bulk == nil || do(bulk) == nil; at += blocks {
		bulk = &Request{Op: OpWrite, Offset: int64(at) * BlockSize, Length: blocks * BlockSize, Payload: &slicePayload{data: distinct(at, blocks)}, Patient: true}
	}
	for at := range int64(2000) { // until the queue has forgotten the run
		assert.OK(t, do(&Request{Op: OpWrite, Offset: 1<<29 + 2*at*BlockSize, Length: BlockSize, Payload: &slicePayload{data: make([]byte, BlockSize)}}))
	}
	bulk.Again = true
	assert.Fails(t, do(bulk), ErrNoSpace)
	assert.Equal(t, "failures logged", r.logged("write failed"), 0)
	bulk.Again = false
	assert.OK(t, do(bulk))
}

func TestWriteThatWaitsForRoomDoesNotFetchItsPieceEachTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		remote := newFakeRemote(distinct(0, 256), 1<<30)
		r := newRig(t, Options{Remotes: remote, MaxData: 100 * BlockSize})
		q := assert.Must(remote.pull(t, r.Pool, "a").NewQueue(nil))
		defer q.Close()
		try := func() {
			p := submit(q, Request{Op: OpWrite, Patient: true}, []byte("part"))
			ioqueue.Drain(q)
			assert.Fails(t, p.err, ErrNoSpace)
		}
		for range 5 {
			try()
		}
		assert.Equal(t, "bytes fetched", remote.bytesFetched(), len(remote.content))
		time.Sleep(fill.RefetchAfter)
		try()
		assert.Equal(t, "bytes fetched later", remote.bytesFetched(), 2*len(remote.content))
	})
}
