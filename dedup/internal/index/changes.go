package index

import (
	"vhost-dedup/dedup/internal/core"
	"vhost-dedup/internal/base/offheap"
)

// ChangeSize is that of a recorded change: an entry as the log has it, and the two bytes
// of the fingerprint that choose its shard.
const ChangeSize = 10

// changes wait to be saved. They require the ledger's lock.
//
// Only additions must not be missed: a saved entry that has since been removed is a
// suggestion that fails. So all else is skipped once half of the buffer is used.
type changes struct {
	buffer     []byte
	taken, end int
	recording  bool
	skipped    int64 // bytes
	overflowed bool
}

// KeepChanges sets a buffer aside for Record, unless there is one.
func (x *Index) KeepChanges(bytes int) (err error) {
	if x.changes.buffer == nil {
		x.changes.buffer, err = offheap.Make[byte](bytes)
	}
	return err
}

// Record says whether changes are kept for TakeChanges, and returns whether they were.
func (x *Index) Record(on bool) (was bool) {
	was, x.changes.recording = x.changes.recording, on
	return was
}

// DropChanges forgets those that were recorded, and that any were missed.
func (x *Index) DropChanges() {
	x.changes = changes{buffer: x.changes.buffer, recording: x.changes.recording}
}

// Unsaved is the bytes that TakeChanges has to give.
func (x *Index) Unsaved() int { return x.changes.end - x.changes.taken }

// Overflowed reports whether an addition has found no room in the buffer.
func (x *Index) Overflowed() bool { return x.changes.overflowed }

func (c *changes) record(prefix uint64, e entry) {
	switch {
	case !c.recording:
	case e&(removal|renewal) != 0 && c.end > len(c.buffer)/2:
		c.skipped += ChangeSize
	case c.end+ChangeSize > len(c.buffer):
		c.overflowed = true
	default:
		core.LE.PutUint64(c.buffer[c.end:], uint64(e))
		core.LE.PutUint16(c.buffer[c.end+8:], uint16(prefix))
		c.end += ChangeSize
	}
}

// TakeChanges appends up to most of the oldest changes to dst. It also returns the bytes
// of those that were skipped since the last call.
func (x *Index) TakeChanges(dst []byte, most int) (_ []byte, skipped int64) {
	c := &x.changes
	n := min(x.Unsaved(), most*ChangeSize)
	dst, skipped = append(dst, c.buffer[c.taken:][:n]...), c.skipped
	if c.taken, c.skipped = c.taken+n, 0; c.taken == c.end {
		c.taken, c.end = 0, 0
	}
	return dst, skipped
}

func (x *Index) decodeChange(b []byte) (*shard, entry) {
	return x.shardOf(uint64(core.LE.Uint16(b[8:]))), entry(core.LE.Uint64(b))
}

// Replay makes changes that TakeChanges gave, in this run or another, and does not record
// them. The caller must not hold the ledger's lock.
func (x *Index) Replay(saved []byte) {
	for ; len(saved) >= ChangeSize; saved = saved[ChangeSize:] {
		if s, e := x.decodeChange(saved); e.block() != 0 {
			s.mu.Lock()
			x.change(s, e)
			s.mu.Unlock()
		}
	}
}

// Redo makes up to most of the unsaved changes again, after the first done bytes of them,
// and returns the bytes done then. A Replay of older ones may have undone them.
func (x *Index) Redo(done, most int) int {
	for c := &x.changes; most > 0 && done < x.Unsaved(); most, done = most-1, done+ChangeSize {
		x.log(x.decodeChange(c.buffer[c.taken+done:]))
	}
	x.Publish()
	return done
}
