package extent

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/base/fault"
)

func discard(int64, []byte) error { return nil }

func twoExtents(sink Sink) error {
	return errors.Join(sink(0, []byte("first")), sink(1<<40, []byte("second")))
}

func TestOnlyAWholeStreamSucceeds(t *testing.T) {
	var stream bytes.Buffer
	if err := Send(&stream, twoExtents); err != nil {
		t.Fatal(err)
	}
	for length := range stream.Len() {
		if err := Receive(bytes.NewReader(stream.Bytes()[:length]))(discard); !errors.Is(err, ErrInterrupted) {
			t.Fatalf("the first %d bytes gave %v", length, err)
		}
	}
	got := map[int64]string{}
	err := Receive(&stream)(func(offset int64, data []byte) error {
		got[offset] = string(data)
		return nil
	})
	if err != nil || len(got) != 2 || got[0] != "first" || got[1<<40] != "second" {
		t.Fatalf("received %v, %v", got, err)
	}
}

func TestSendersErrorReachesReceiver(t *testing.T) {
	var stream bytes.Buffer
	sent := Send(&stream, func(Sink) error { return fault.Damaged.Errorf("bad block") })
	for _, err := range []error{sent, Receive(&stream)(discard)} {
		if fault.KindOf(err) != fault.Damaged || err.Error() != "bad block" {
			t.Errorf("got %v of kind %s", err, fault.KindOf(err))
		}
	}
}

func TestSkipZerosPassesExactlyTheOtherBlocks(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		data := make([]byte, random.IntN(10*BlockSize)+1)
		for range random.IntN(6) {
			data[random.IntN(len(data))] = 1
		}
		rebuilt := make([]byte, len(data))
		err := SkipZeros(func(offset int64, run []byte) error {
			copy(rebuilt[offset-BlockSize:], run)
			for at := 0; at < len(run); at += BlockSize {
				if !bytes.Contains(run[at:min(at+BlockSize, len(run))], []byte{1}) {
					return errors.New("a block of zeros was passed on")
				}
			}
			return nil
		})(BlockSize, data)
		if err != nil || !bytes.Equal(rebuilt, data) {
			t.Fatalf("%d bytes came through wrong: %v", len(data), err)
		}
	}
}

func FuzzReceive(f *testing.F) {
	var stream bytes.Buffer
	if err := Send(&stream, twoExtents); err != nil {
		f.Fatal(err)
	}
	f.Add(stream.Bytes())
	f.Add(bytes.Repeat([]byte{0xfe}, 20))
	f.Fuzz(func(t *testing.T, stream []byte) {
		_ = Receive(bytes.NewReader(stream))(func(offset int64, data []byte) error {
			if offset < 0 || len(data) > MaxBytes {
				t.Fatalf("the sink got %d bytes at %d", len(data), offset)
			}
			return nil
		})
	})
}

func TestGatherKeepsTheContent(t *testing.T) {
	const window, size = 64, 1000
	for seed := range uint64(200) {
		random, inOrder := rand.New(rand.NewPCG(seed, 0)), seed%2 == 0
		want, got := make([]byte, size), make([]byte, size)
		source := func(sink Sink) error {
			for at, n := 0, byte(1); at < size && n < 30; n++ {
				if at += random.IntN(100); !inOrder {
					at = random.IntN(size)
				}
				at = min(at, size)
				data := bytes.Repeat([]byte{n}, min(random.IntN(100), size-at))
				copy(want[at:], data)
				if err := sink(int64(at), data); err != nil {
					return err
				}
				at += len(data)
			}
			return nil
		}
		last := int64(-1)
		err := Gather(source, window)(func(offset int64, data []byte) error {
			copy(got[offset:], data)
			if inOrder && (offset/window == last || offset/window != (offset+int64(len(data))-1)/window) {
				t.Errorf("seed %d: %d bytes at %d are not all of one window", seed, len(data), offset)
			}
			last = offset / window
			return nil
		})
		if err != nil || !bytes.Equal(got, want) {
			t.Fatalf("seed %d: got %v (%v), want %v", seed, got, err, want)
		}
	}
}
