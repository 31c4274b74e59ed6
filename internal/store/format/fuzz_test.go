package format

import (
	"bytes"
	"maps"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

var (
	testKey  = make([]byte, KeySize)
	testKeys = newKeys(testKey, [16]byte{1})
	testPack = PackName{PackID{11: 1}, 2, 3}
)

func FuzzConfig(f *testing.F) {
	f.Add(NewConfig(testKey))
	f.Add([]byte(magic + "\x02\x00\x00\x00"))
	f.Fuzz(func(t *testing.T, config []byte) {
		if _, err := ParseConfig(config, bytes.Repeat([]byte{1}, KeySize)); err == nil {
			t.Error("a wrong key was accepted")
		}
	})
}

// FuzzTable gives the parser its input both as it is and properly sealed.
func FuzzTable(f *testing.F) {
	f.Add([]byte{0, 0, 0xff, 0xff, 100, 0, 0, 0, 16, 0, 0, 0, 50, 0, 0, 0})
	f.Add([]byte{0xff, 0xff, 2, 0, 100, 0, 0, 0})
	f.Add([]byte{0, 0, 1, 0, 0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, directory []byte) {
		if _, err := testKeys.ParseTable(testPack, directory); err == nil {
			t.Fatal("a table without a seal was accepted")
		}
		seal := testKeys.sealer(testPack.String())
		table, err := testKeys.ParseTable(testPack, seal.seal(le.AppendUint32(nil, uint32(len(directory)+Overhead)), directory, directoryPiece, 0))
		if err != nil {
			return
		}
		assert.True(t, "the pack is bounded", table.Blocks <= MaxOrdinals && table.ObjectSize()-table.Size <= MaxPack)
		for i, frame := range table.Frames {
			last := int(frame.First) + frame.Span() - 1
			found, ok := table.Find(Ordinal(last))
			assert.True(t, "a frame is bounded and found", ok && found == i && last < MaxOrdinals && frame.Length > 0 && int(frame.Length) <= MaxFrame)
		}
		if table.Blocks > 0 {
			if hashes, err := table.OpenGroup(0, seal.seal(nil, directory, hashesPiece, 0)); err == nil {
				assert.Equal(t, "bytes of hashes", len(hashes)*hashSize, len(directory))
			}
		}
	})
}

func FuzzFrame(f *testing.F) {
	codec := NewCodec(1)
	for _, size := range []int{2 * BlockSize, MaxContent, 1 << 20} {
		f.Add(codec.Compress(make([]byte, size), new(Scratch)), uint16(5))
	}
	f.Fuzz(func(t *testing.T, compressed []byte, mask uint16) {
		frame := Frame{Mask: mask}
		if content, err := codec.Expand(frame, compressed, new(Scratch)); err == nil {
			assert.True(t, "the size is right", len(content) <= MaxContent && (frame.IsPage() || len(content) == frame.Blocks()*BlockSize))
		}
	})
}

func FuzzPage(f *testing.F) {
	at := Location{testPack.ID, 7}
	f.Add(Page{1, []Run{{0, 3, at}, {4000, 96, at}}}.Encode())
	f.Add(Page{0, []Run{{4000, 97, at}}}.Encode())
	f.Fuzz(func(t *testing.T, content []byte) {
		page, err := ParsePage(content)
		if err != nil {
			return
		}
		assert.True(t, "it encodes as it came", bytes.Equal(page.Encode(), content))
		var entries Entries
		entries.Load(page)
		joined := entries.Page(page.Level)
		for i, at := range entries {
			assert.True(t, "all views agree", page.At(i) == at && joined.At(i) == at && at.Ordinal < MaxOrdinals)
		}
	})
}

func FuzzPrunePlan(f *testing.F) {
	f.Add(PrunePlan{3, 4, map[PackID]Epoch{testPack.ID: 2}}.Encode())
	f.Fuzz(func(t *testing.T, content []byte) {
		if c, err := ParsePrunePlan(4, content); err == nil {
			assert.True(t, "it survives encoding", maps.Equal(assert.Must(ParsePrunePlan(4, c.Encode())).Kept, c.Kept) && max(c.Provisional, c.Final) == 4)
		}
	})
}

func FuzzPackName(f *testing.F) {
	f.Add(testPack.String())
	f.Fuzz(func(t *testing.T, text string) {
		if name, ok := ParsePackName(text); ok {
			assert.Equal(t, "name", name.String(), text)
		}
	})
}
