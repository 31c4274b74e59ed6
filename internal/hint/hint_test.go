package hint

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
)

// stream is a connection whose incoming bytes are known beforehand.
type stream struct {
	io.Reader
	sent bytes.Buffer
}

func (s *stream) Write(p []byte) (int, error) { return s.sent.Write(p) }

var (
	hello   = appendMessage(nil, kindHello, []byte(magic+"\x01\x00\x00\x00"))
	welcome = appendMessage(nil, kindWelcome, []byte{1, 0, 0, 0})
)

// record returns what a Client writes, greeting included.
func record(tb testing.TB, use func(*Client)) []byte {
	tb.Helper()
	conn := &stream{Reader: bytes.NewReader(welcome)}
	c, err := Connect(conn, nil)
	if err != nil {
		tb.Fatal(err)
	}
	use(c)
	if err := c.Flush(); err != nil {
		tb.Fatal(err)
	}
	return conn.sent.Bytes()
}

// replay returns the messages that a Peer accepts, and the error that stops it.
func replay(wire []byte) ([]Message, error) {
	p, err := Accept(&stream{Reader: bytes.NewReader(wire)})
	var messages []Message
	for err == nil {
		var m Message
		if m, err = p.Next(); err == nil {
			m.Extents = slices.Clone(m.Extents)
			messages = append(messages, m)
		}
	}
	return messages, err
}

func sendOneOfEach(c *Client) {
	file := FileID{Device: 254<<20 | 1, Inode: 12}
	c.Mark(ScanBegin)
	c.Send(Added, Extent{File: file, Page: 3, Frame: 0x1234, Pages: 2})
	c.Send(Resident, Extent{Frame: 5, Pages: 1})
	c.Send(Removed, Extent{Frame: 5, Pages: 1})
	c.Mark(ScanEnd)
	c.Name(file, "/a")
	c.Mark(NamesEnd)
}

// Agents in old guest images must go on working, so these bytes never change.
func TestVersion1Bytes(t *testing.T) {
	want := strings.Join(strings.Fields(`
		1300 0000
		1000 2000 0100e00f 0c00000000000000 02000000 0300000000000000 3412000000000000
		1100 2000 00000000 0000000000000000 01000000 0000000000000000 0500000000000000
		1200 2000 00000000 0000000000000000 01000000 0000000000000000 0500000000000000
		1400 0000
		1500 0e00 0100e00f 0c00000000000000 2f61
		1600 0000`), "")
	if got := hex.EncodeToString(record(t, sendOneOfEach)[len(hello):]); got != want {
		t.Errorf("wire bytes\n got %s\nwant %s", got, want)
	}
}

func TestMergingAndSplittingKeepEveryPageInOrder(t *testing.T) {
	type page struct {
		kind  Kind
		file  FileID
		index uint64
		frame Frame
	}
	expand := func(pages []page, kind Kind, e Extent) []page {
		for i := range uint64(e.Pages) {
			pages = append(pages, page{kind, e.File, e.Page + i, e.Frame + Frame(i)})
		}
		return pages
	}
	random := rand.New(rand.NewPCG(1, 2))
	var want, got []page
	messages, err := replay(record(t, func(c *Client) {
		kind, e := Added, Extent{File: FileID{Inode: 1}}
		for range 20000 {
			e.Page, e.Frame = e.Page+uint64(e.Pages), e.Frame+Frame(e.Pages)
			e.Pages = 1 + random.Uint32N(3)
			switch n := random.IntN(3000); {
			case n < 3:
				kind = Added + Kind(n)
			case n < 20:
				e.Pages = random.Uint32N(3 * MaxExtentPages)
			case n < 500:
				e.File.Inode++
			case n < 1000:
				e.Page++
			case n < 1500:
				e.Frame++
			}
			c.Send(kind, e)
			want = expand(want, kind, e)
		}
	}))
	if !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	extents := 0
	for _, m := range messages {
		extents += len(m.Extents)
		for _, e := range m.Extents {
			got = expand(got, m.Kind, e)
		}
	}
	if !slices.Equal(got, want) {
		t.Errorf("the %d pages received differ from the %d sent", len(got), len(want))
	}
	if extents > 12000 {
		t.Errorf("20000 extents, half of them adjacent, travelled as %d", extents)
	}
}

func TestPeerRejectsBadMessages(t *testing.T) {
	after := func(kind Kind, payload []byte) []byte { return appendMessage(slices.Clone(hello), kind, payload) }
	extent := func(frame Frame, pages uint32) []byte {
		return after(Added, appendExtent(nil, Extent{Frame: frame, Pages: pages}))
	}
	for name, wire := range map[string][]byte{
		"another protocol":    []byte("HELO example\r\n"),
		"wrong magic":         appendMessage(nil, kindHello, []byte("XXXX\x01\x00\x00\x00")),
		"no greeting":         appendMessage(nil, ScanBegin, nil),
		"second greeting":     slices.Concat(hello, hello),
		"unknown type":        after(99, nil),
		"oversized":           after(Added, make([]byte, maxPayload+extentSize)),
		"no extents":          after(Added, nil),
		"part of an extent":   after(Removed, make([]byte, extentSize-1)),
		"empty extent":        extent(1, 0),
		"long extent":         extent(1, MaxExtentPages+1),
		"address overflows":   extent(frameLimit-1, 2),
		"mark with a payload": after(ScanEnd, []byte{0}),
		"short name":          after(Name, make([]byte, fileIDSize-1)),
		"long name":           after(Name, make([]byte, fileIDSize+MaxPath+1)),
	} {
		if messages, err := replay(wire); len(messages) > 0 || !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v, %v; want ErrMalformed", name, messages, err)
		}
	}
	if _, err := replay(extent(1, 1)[:len(hello)+9]); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("cut-off message: got %v", err)
	}
}

func TestVersionNegotiation(t *testing.T) {
	for spoken, want := range map[string]byte{"\x01\x00\x00\x00": 1, "\x02\x00\x00\x00": 2, "\x07\x00\x00\x00more": Version} {
		agent := &stream{Reader: bytes.NewReader(appendMessage(nil, kindHello, []byte(magic+spoken)))}
		p, err := Accept(agent)
		if err != nil {
			t.Fatal(err)
		}
		if err := p.Welcome(); err != nil || !bytes.Equal(agent.sent.Bytes(), []byte{4, 0, 4, 0, want, 0, 0, 0}) || p.CanPause() != (want > 1) {
			t.Errorf("an agent of version %q was sent %x, %v; want a welcome to version %d", spoken, agent.sent.Bytes(), err, want)
		}
	}

	older := &stream{Reader: bytes.NewReader(appendMessage(nil, kindHello, []byte(magic+"\x00\x00\x00\x00")))}
	if _, err := Accept(older); err == nil {
		t.Fatal("version 0 was accepted")
	}
	_, err := Connect(&stream{Reader: &older.sent}, nil)
	if !errors.Is(err, ErrRefused) || !strings.Contains(err.Error(), "upgrade the agent") {
		t.Errorf("the old agent learns %q", err)
	}
}

func TestHandshakeAndNameRequest(t *testing.T) {
	agent, daemon := net.Pipe()
	defer agent.Close()
	nonce, files := [NonceSize]byte{1, 2, 3}, []FileID{{1, 2}, {3, 4}}
	proved := make(chan Frame, 1)
	go func() {
		defer daemon.Close()
		defer close(proved)
		if p, err := Accept(daemon); err == nil {
			frame, _ := p.Challenge(nonce)
			proved <- frame
			_ = errors.Join(p.Welcome(), p.Ask(Expedite), p.Ask(Pause), p.Ask(Resume), p.RequestNames(files))
		}
	}()
	var shown []byte
	c, err := Connect(agent, func(nonce []byte) (Frame, error) {
		shown = slices.Clone(nonce)
		return 77, nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if frame := <-proved; frame != 77 || !bytes.Equal(shown, nonce[:]) {
		t.Errorf("nonce %x at frame %d", shown, frame)
	}
	for _, want := range []Request{{Kind: 33}, {Kind: 34}, {Kind: 35}, {32, files}} {
		if got, err := c.NextRequest(); err != nil || got.Kind != want.Kind || !slices.Equal(got.Files, want.Files) {
			t.Errorf("request = %v, %v; want %v", got, err, want)
		}
	}
}

func FuzzPeer(f *testing.F) {
	f.Add(record(f, sendOneOfEach))
	f.Fuzz(func(t *testing.T, wire []byte) {
		messages, _ := replay(wire)
		for _, m := range messages {
			if len(m.Path) > MaxPath || len(m.Extents) > maxPayload/extentSize {
				t.Fatalf("accepted an oversized message of type %d", m.Kind)
			}
			for _, e := range m.Extents {
				if e.Pages == 0 || e.Pages > MaxExtentPages || e.Frame >= frameLimit || e.Frame+Frame(e.Pages) > frameLimit {
					t.Fatalf("accepted %+v", e)
				}
			}
		}
	})
}

func FuzzClient(f *testing.F) {
	f.Add(slices.Concat(appendMessage(nil, kindChallenge, make([]byte, NonceSize)), welcome,
		appendMessage(nil, NameRequest, make([]byte, fileIDSize))))
	f.Fuzz(func(t *testing.T, wire []byte) {
		c, err := Connect(&stream{Reader: bytes.NewReader(wire)}, func(nonce []byte) (Frame, error) {
			if len(nonce) != NonceSize {
				t.Fatalf("accepted a nonce of %d bytes", len(nonce))
			}
			return 1, nil
		})
		for err == nil {
			var request Request
			if request, err = c.NextRequest(); len(request.Files) > MaxFiles {
				t.Fatalf("accepted a request for %d files", len(request.Files))
			}
		}
	})
}
