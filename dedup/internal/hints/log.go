package hints

import (
	"bufio"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/dedup/internal/diskio"
	"vhost-dedup/dedup/internal/files"
	"vhost-dedup/dedup/internal/index"
	"vhost-dedup/dedup/internal/journal"
)

// The log is written in rounds, to two files in turns. A round has an image of each shard
// of the index in order, with frames of changes between them. So the log that counts is
// the last round from the first image that this one lacks, and all of this one.
const headName = "hints.head"

var roundNames = [2]string{"hints.0", "hints.1"}

// A head says what of the log is durable, and which moment of the pool that describes.
// It is one sector: a checksum, a length of 4 bytes, and JSON.
type head struct {
	Version int `json:"version"`
	// Journal is where the changes begin that the log lacks. It was durable before the head.
	Journal journal.Point `json:"journal"`

	File     int     `json:"file"`     // of the current round
	Current  section `json:"current"`  // from its start
	Previous section `json:"previous"` // from image Next on
	Next     int     `json:"next"`     // image; Shards once the round is complete
	Notes    int64   `json:"notes"`    // the offset of the last such frame, in the current round
	Debt     int64   `json:"debt"`     // bytes of images that are due

	Shards   int    `json:"shards"`
	Capacity int64  `json:"capacity"`
	Forgot   bool   `json:"forgot"`  // the index has dropped entries
	Unknown  idSpan `json:"unknown"` // blocks that it may never have been given
}

// size is the bytes that a start loads.
func (h *head) size() int64 { return h.Previous.size() + h.Current.size() }

// A section is the frames of a round between two offsets.
type section struct {
	Salt uint32 `json:"salt"` // of their checksums, so that those of another round fail
	From int64  `json:"from"`
	To   int64  `json:"to"`
}

func (s section) size() int64 { return s.To - s.From }

const (
	version    = 1
	headSize   = 512
	headHeader = 8
)

// A frame is a checksum of the rest, the length of its body, its kind (4 bytes each), and that body.
const frameHeader = 12

type frameKind uint32

const (
	changesFrame frameKind = iota
	notesFrame
	firstImage // and the shard's number
)

var errDamaged = errors.New("they are damaged")

// Dir is the pool's directory.
type Dir interface {
	// OpenHint creates the file if need be.
	OpenHint(name string) (diskio.File, error)
	// Room is the bytes that its filesystem has free.
	Room() (int64, error)
}

// log is the files. One goroutine at a time may use it.
type log struct {
	dir      Dir
	seed     uint32 // the pool's
	headFile diskio.File
	rounds   [2]diskio.File
	head     head  // as the next commit will write it
	unsynced int64 // bytes
}

func (l *log) open() (err error) {
	for i, name := range roundNames {
		if l.rounds[i] == nil {
			if l.rounds[i], err = l.dir.OpenHint(name); err != nil {
				return err
			}
		}
	}
	if l.headFile == nil {
		l.headFile, err = l.dir.OpenHint(headName)
	}
	return err
}

func (l *log) close() {
	for _, f := range [...]diskio.File{l.headFile, l.rounds[0], l.rounds[1]} {
		if f != nil {
			_ = f.Close() // all that counts is synced
		}
	}
	l.headFile, l.rounds = nil, [2]diskio.File{}
}

// readHead fails with io.EOF if there are no hints.
func (l *log) readHead() error {
	var b [headSize]byte
	if _, err := l.headFile.ReadAt(b[:], 0); errors.Is(err, io.EOF) {
		return err
	} else if err != nil {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	if core.IsZero(b[:]) {
		return io.EOF
	}
	var h head
	body := b[headHeader:][:min(core.LE.Uint32(b[4:]), headSize-headHeader)]
	if core.LE.Uint32(b[:]) != core.Checksum(l.seed, b[4:]) || json.Unmarshal(body, &h) != nil || !h.valid() {
		return fmt.Errorf("%w, or of another pool", errDamaged)
	}
	l.head = h
	return nil
}

func (h *head) valid() bool {
	return h.Version == version && h.File&^1 == 0 && h.Next >= 0 && h.Next <= h.Shards && h.Shards <= index.MaxShards && h.Journal.Position >= 0 &&
		h.Previous.From >= 0 && h.Previous.size() >= 0 && h.Current.From == 0 && h.Notes >= 0 && h.Notes < h.Current.To
}

func (l *log) writeHead() error {
	body, err := json.Marshal(&l.head)
	if err != nil {
		return err
	}
	var b [headSize]byte
	core.LE.PutUint32(b[4:], uint32(copy(b[headHeader:], body)))
	core.LE.PutUint32(b[:], core.Checksum(l.seed, b[4:]))
	return l.replaceHead(b[:])
}

// replaceHead writes a whole page. For less the kernel would read the rest, which a bad sector fails.
func (l *log) replaceHead(b []byte) error {
	var page [core.BlockSize]byte
	copy(page[:], b)
	if _, err := l.headFile.WriteAt(page[:], 0); err != nil {
		return err
	}
	return l.headFile.Sync()
}

// commit makes the frames so far the ones that count.
func (l *log) commit() error {
	if err := l.sync(); err != nil {
		return err
	}
	return l.writeHead()
}

// sync also takes the frames out of the host's page cache.
func (l *log) sync() error {
	if l.unsynced == 0 {
		return nil
	}
	f := l.rounds[l.head.File]
	defer f.Forget()
	l.unsynced = 0
	return f.Sync()
}

// erase leaves no hints, and gives their space back.
func (l *log) erase() error {
	l.unsynced = 0
	var b [headSize]byte
	if n, err := l.headFile.ReadAt(b[:], 0); !core.IsZero(b[:n]) || err != nil && !errors.Is(err, io.EOF) {
		if err := l.replaceHead(core.Zeros[:headSize]); err != nil {
			return errors.Join(err, empty(l.rounds[0]), empty(l.rounds[1]))
		}
	}
	return errors.Join(empty(l.rounds[0]), empty(l.rounds[1]))
}

func empty(f diskio.File) error {
	size, err := f.Size()
	if err != nil || size == 0 {
		return err
	}
	return f.Release(0, core.CeilDiv(size, core.BlockSize)*core.BlockSize)
}

// beginRound goes on in the other file, which the durable head must not need.
func (l *log) beginRound() error {
	if err := l.sync(); err != nil {
		return err
	}
	var salt [4]byte
	_, _ = rand.Read(salt[:]) // never fails
	h := &l.head
	h.File, h.Next, h.Previous, h.Current = 1-h.File, 0, h.Current, section{Salt: core.LE.Uint32(salt[:])}
	return empty(l.rounds[h.File])
}

func (l *log) checksum(s section, at int64, frame []byte) uint32 {
	return core.Checksum(l.seed^s.Salt^uint32(at), frame[4:])
}

// newFrame returns room for a header, to which a body is appended.
func newFrame(buffer []byte) []byte { return append(buffer[:0], core.Zeros[:frameHeader]...) }

// chunk is the bytes that are read at once, and about as many as are written between syncs.
const chunk = 4 << 20

// append returns the frame's offset.
func (l *log) append(kind frameKind, frame []byte) (at int64, err error) {
	s := &l.head.Current
	if err := l.checkRoom(int64(len(frame))); err != nil {
		return 0, err
	}
	core.LE.PutUint32(frame[4:], uint32(len(frame)-frameHeader))
	core.LE.PutUint32(frame[8:], uint32(kind))
	core.LE.PutUint32(frame, l.checksum(*s, s.To, frame))
	if _, err := l.rounds[l.head.File].WriteAt(frame, s.To); err != nil {
		return 0, err
	}
	at, s.To = s.To, s.To+int64(len(frame))
	if l.unsynced += int64(len(frame)); l.unsynced >= chunk {
		err = l.sync()
	}
	return at, err
}

var errNoRoom = fmt.Errorf("%w: the pool's filesystem is nearly full", core.ErrNoSpace)

func (l *log) checkRoom(bytes int64) error {
	room, err := l.dir.Room()
	if err == nil && room-bytes < files.LeftFree {
		return errNoRoom
	}
	return err
}

// A reader reads the frames of a section.
type reader struct {
	log    *log
	file   diskio.File
	rest   section
	source *bufio.Reader
	frame  []byte
}

func (l *log) read(file int, s section, ahead int64) *reader {
	f := l.rounds[file]
	return &reader{log: l, file: f, rest: s, source: bufio.NewReaderSize(io.NewSectionReader(f, s.From, s.size()), int(min(ahead, s.size())))}
}

// next returns a frame's body, which is valid until the next call.
func (r *reader) next() (kind frameKind, body []byte, err error) {
	header, err := r.source.Peek(frameHeader)
	if err != nil {
		return 0, nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	size, kind := frameHeader+int64(core.LE.Uint32(header[4:])), frameKind(core.LE.Uint32(header[8:]))
	if size > r.rest.size() {
		return 0, nil, errDamaged
	}
	r.frame = append(r.frame[:0], make([]byte, size)...)
	if _, err := io.ReadFull(r.source, r.frame); err != nil {
		return 0, nil, fmt.Errorf("%w: %w", errDamaged, err)
	}
	if core.LE.Uint32(r.frame) != r.log.checksum(r.rest, r.rest.From, r.frame) {
		return 0, nil, errDamaged
	}
	r.rest.From += size
	r.file.ForgetRange(0, r.rest.From)
	return kind, r.frame[frameHeader:], nil
}
