package nbd

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"vhost-dedup/internal/base/fault"
)

// terms are what a handshake has settled.
type terms struct {
	Info
	structured bool
	contexts   []Context // a context's ID is its index
}

// A handshake is one client's. It reads no byte beyond its own.
type handshake struct {
	terms
	in      io.Reader
	out     *bufio.Writer // keeps its first error for Flush
	exports Exports
	conn    *Conn
	refused func(export string, why error)

	padded      bool    // the answer to optExportName ends in zeroes
	option      option  // that is being answered
	contextsFor string  // the export
	backend     Backend // once an export is open
}

var errAborted = errors.New("the client has ended the handshake")

// run returns nil once there is a backend. There may be one after an error too.
func (h *handshake) run() error {
	_, _ = h.out.Write(wire.AppendUint16(wire.AppendUint64(wire.AppendUint64(nil, greetingMagic), optionMagic), fixedNewstyle|noZeroes))
	var head [16]byte
	if err := h.receive(head[:4]); err != nil {
		return err
	}
	flags := wire.Uint32(head[:])
	if flags&^(fixedNewstyle|noZeroes) != 0 {
		return fmt.Errorf("its flags %#x are unknown", flags)
	}
	h.padded = flags&noZeroes == 0
	for range maxOptions {
		if err := h.receive(head[:]); err != nil {
			return err
		}
		if magic := wire.Uint64(head[:]); magic != optionMagic {
			return fmt.Errorf("an option begins with %#x", magic)
		}
		h.option = option(wire.Uint32(head[8:]))
		length := wire.Uint32(head[12:])
		if length > maxOptionBytes {
			h.fail(repTooBig, "an option may have %d bytes", maxOptionBytes)
			_ = h.out.Flush()
			return fmt.Errorf("option %d has %d bytes, and the limit is %d", h.option, length, maxOptionBytes)
		}
		data := make([]byte, length)
		if err := h.receive(data); err != nil {
			return err
		}
		if err := h.answer(data); err != nil {
			return err
		}
		if h.backend != nil {
			return h.out.Flush()
		}
	}
	return fmt.Errorf("it has sent %d options, and chosen no export", maxOptions)
}

func (h *handshake) receive(p []byte) error {
	err := h.out.Flush()
	if err == nil {
		_, err = io.ReadFull(h.in, p)
	}
	return err
}

func (h *handshake) reply(kind optionReply, data []byte) {
	b := wire.AppendUint32(wire.AppendUint32(wire.AppendUint64(h.out.AvailableBuffer(), optionReplyMagic), uint32(h.option)), uint32(kind))
	_, _ = h.out.Write(append(wire.AppendUint32(b, uint32(len(data))), data...))
}

func (h *handshake) fail(kind optionReply, format string, args ...any) {
	h.reply(kind, []byte(asString(fmt.Sprintf(format, args...))))
}

func (h *handshake) refuse(why error) {
	kind := repPolicy
	if fault.KindOf(why) == fault.NotFound {
		kind = repUnknown
	}
	h.fail(kind, "%v", why)
}

// answer returns an error only if the connection must end.
func (h *handshake) answer(data []byte) error {
	switch h.option {
	case optExportName:
		return h.answerExportName(string(data))
	case optAbort:
		h.reply(repAck, nil)
		_ = h.out.Flush() // the client need not wait for it
		return errAborted
	case optList, optStructuredReply:
		if len(data) > 0 {
			h.fail(repInvalid, "this option takes no data")
			break
		}
		if h.option == optList {
			for name := range h.exports.Names() {
				h.reply(repServer, appendString(nil, name))
			}
		} else {
			h.structured = true
		}
		h.reply(repAck, nil)
	case optInfo, optGo:
		h.answerInfo(&fields{rest: data})
	case optListContexts, optSetContexts:
		h.answerContexts(&fields{rest: data})
	default:
		h.fail(repUnsupported, "option %d is not supported", h.option)
	}
	return nil
}

func (h *handshake) open(name string) (Info, error) {
	if name != h.contextsFor {
		h.contexts = nil
	}
	backend, info, err := h.exports.Open(h.conn, name, h.contexts)
	if err != nil {
		h.refused(name, err)
		return info, err
	}
	h.backend, h.Info = backend, info
	return info, nil
}

// answerExportName has no way to refuse but to hang up.
func (h *handshake) answerExportName(name string) error {
	info, err := h.open(name)
	if err != nil {
		return errAborted
	}
	answer := wire.AppendUint16(wire.AppendUint64(nil, uint64(info.Size)), info.flags())
	if h.padded {
		answer = append(answer, make([]byte, 124)...)
	}
	_, _ = h.out.Write(answer)
	return nil
}

func (h *handshake) answerInfo(f *fields) {
	name, wantsName := f.text(), false
	for n := f.number(2); n > 0 && !f.short; n-- {
		wantsName = f.number(2) == infoName || wantsName
	}
	if !f.whole() {
		h.fail(repInvalid, "the option's lengths do not add up")
		return
	}
	var info Info
	var err error
	if h.option == optGo {
		info, err = h.open(name)
	} else {
		info, err = h.exports.Describe(h.conn, name)
	}
	if err != nil {
		h.refuse(err)
		return
	}
	if wantsName {
		h.reply(repInfo, append(wire.AppendUint16(nil, infoName), name...))
	}
	h.reply(repInfo, wire.AppendUint32(wire.AppendUint32(wire.AppendUint32(wire.AppendUint16(nil, infoBlockSize), 1), blockSize), MaxPayload))
	h.reply(repInfo, wire.AppendUint16(wire.AppendUint64(wire.AppendUint16(nil, infoExport), uint64(info.Size)), info.flags()))
	h.reply(repAck, nil)
}

func (h *handshake) answerContexts(f *fields) {
	selecting := h.option == optSetContexts
	if selecting {
		h.contexts = nil // also if this fails
	}
	name := f.text()
	var queries []string
	for n := f.number(4); n > 0 && !f.short; n-- {
		queries = append(queries, f.text())
	}
	if !f.whole() {
		h.fail(repInvalid, "the option's lengths do not add up")
		return
	}
	if selecting && !h.structured {
		h.fail(repInvalid, "block status needs structured replies")
		return
	}
	if _, err := h.exports.Describe(h.conn, name); err != nil {
		h.refuse(err)
		return
	}
	found := h.find(name, queries, !selecting)
	if selecting && len(found) > MaxContexts {
		h.fail(repTooBig, "at most %d contexts can be selected", MaxContexts)
		return
	}
	for id, context := range found {
		if !selecting {
			id = 0
		}
		h.reply(repContext, append(wire.AppendUint32(nil, uint32(id)), context...))
	}
	if selecting {
		h.contexts, h.contextsFor = found, name
	}
	h.reply(repAck, nil)
}

// find returns the contexts that queries name, each once. In a listing, a query that
// ends in a colon stands for all that begin with it, and no query for all.
func (h *handshake) find(export string, queries []string, listing bool) (found []Context) {
	wanted := func(prefix string) bool {
		return listing && (len(queries) == 0 || slices.ContainsFunc(queries, func(query string) bool {
			return strings.HasSuffix(query, ":") && strings.HasPrefix(prefix, query)
		}))
	}
	if wanted(string(Allocation)) || slices.Contains(queries, string(Allocation)) {
		found = append(found, Allocation)
	}
	var bitmaps []string
	if wanted(bitmapPrefix) {
		bitmaps = h.exports.Bitmaps(export)
	}
	for _, query := range queries {
		if bitmap, is := Context(query).Bitmap(); is && h.exports.HasBitmap(export, bitmap) {
			bitmaps = append(bitmaps, bitmap)
		}
	}
	for _, bitmap := range slices.Compact(slices.Sorted(slices.Values(bitmaps))) {
		found = append(found, Context(bitmapPrefix+bitmap))
	}
	return found
}
