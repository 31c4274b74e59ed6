package compression

import (
	"bytes"
	"io"
	"os/exec"
	"slices"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

var text = bytes.Repeat([]byte("a guest's words, "), 300)

func run(t *testing.T, input []byte, program string, args ...string) []byte {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Stdin = bytes.NewReader(input)
	output, err := cmd.Output()
	assert.OK(t, err)
	return output
}

func unpack(codec *Codec, packed []byte) ([]byte, error) {
	r, err := codec.NewReader(bytes.NewReader(packed))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

func eachCodec(t *testing.T, test func(t *testing.T, codec *Codec, packed []byte)) {
	for _, codec := range []*Codec{Gzip, XZ, Zstd, Bzip2} {
		t.Run(codec.Name, func(t *testing.T) { test(t, codec, run(t, text, codec.Name, "-1c")) })
	}
}

func TestCodecsAgreeWithTheirPrograms(t *testing.T) {
	eachCodec(t, func(t *testing.T, codec *Codec, packed []byte) {
		twice, err := unpack(codec, slices.Concat(packed, packed))
		assert.OK(t, err)
		assert.True(t, "two streams read as one", bytes.Equal(twice, slices.Concat(text, text)))

		var ours bytes.Buffer
		w := assert.Must(codec.NewWriter(&ours, int64(len(text))))
		assert.Must(w.Write(text))
		assert.OK(t, w.Close())
		assert.True(t, "the program reads ours", bytes.Equal(run(t, ours.Bytes(), codec.Name, "-dc"), text))
	})
}

// Imports rest on this, and not every library passes it.
func TestNoCutOrDamagedStreamPasses(t *testing.T) {
	eachCodec(t, func(t *testing.T, codec *Codec, packed []byte) {
		twice := slices.Concat(packed, packed)
		for length := 1; length < len(twice); length++ {
			if _, err := unpack(codec, twice[:length]); err == nil && length != len(packed) {
				t.Errorf("%d of %d bytes read as whole", length, len(twice))
			}
		}
		for at := range packed {
			damaged := bytes.Clone(packed)
			damaged[at] ^= 4
			if got, err := unpack(codec, damaged); err == nil && !bytes.Equal(got, text) {
				t.Errorf("damage to byte %d gave other content", at)
			}
		}
	})
}

func TestWindowIsBounded(t *testing.T) {
	packed := run(t, text, "zstd", "-c")
	packed[5] = (30 - 10) << 3 // a window of 1 GiB
	_, err := unpack(Zstd, packed)
	assert.Equal(t, "the cause", Unsupported(err), "needs over 512 MiB of memory to unpack")
}

func TestOnlyZerosMayFollowTheLastStream(t *testing.T) {
	eachCodec(t, func(t *testing.T, codec *Codec, packed []byte) {
		for _, zeros := range []int{0, 1, 2, 3, 4, 9, 10, 11, 512, 200_000} {
			if codec == XZ {
				zeros *= 4 // as its format demands
			}
			padded := slices.Concat(packed, packed, make([]byte, zeros))
			got, err := unpack(codec, padded)
			assert.OK(t, err)
			assert.True(t, "the content is whole", bytes.Equal(got, slices.Concat(text, text)))

			_, err = unpack(codec, append(padded, "and a signature"...))
			assert.Equal(t, "the cause", Unsupported(err), "is followed by other data")
		}
		// A download that was given its full length in advance, and then broke off.
		for length := 1; length < len(bytes.TrimRight(packed, "\x00")); length++ {
			if _, err := unpack(codec, slices.Concat(packed[:length], make([]byte, 512))); err == nil {
				t.Errorf("%d of %d bytes and then zeros read as whole", length, len(packed))
			}
		}
	})
}
