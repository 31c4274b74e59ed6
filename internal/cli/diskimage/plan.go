package diskimage

import (
	"cmp"
	"context"
	"errors"
	"os"

	"golang.org/x/term"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/compression"
)

// A plan is what an Output is to hold.
type plan struct {
	OutputOptions
	size  int64
	codec *compression.Codec // nil for none
}

// follow settles the format and the compression that path promises, provided
// that we can keep the promise. A given format speaks only of what is inside.
func (p *plan) follow(path string) error {
	name := claimOf(path)
	if name.foreign != nil && name.foreign.codec != nil {
		p.codec, name = name.foreign.codec, claimOf(decompressedName(path))
	}
	given := p.Format
	p.Format = cmp.Or(given, name.format, Raw)
	switch kind := name.foreign; {
	case kind != nil && kind.compressor != "":
		return fault.Invalid.Errorf("the name promises %s, but export compresses only once, to .zst, .gz, .xz or .bz2; choose such a name, or export to - and pipe that through %s", kind.what, kind.compressor)
	case kind != nil && given == "":
		return fault.Invalid.Errorf("the name promises %s, but export writes only raw or qcow2; choose another name, or give --format", kind.what)
	case p.Format != Raw && p.Format != QCOW2:
		return fault.Invalid.Errorf("cannot write the format %s; export raw or qcow2, and convert that with qemu-img", p.Format.Name())
	}
	return nil
}

// streamTo takes over file, and writes to it in order.
func (p plan) streamTo(ctx context.Context, file *os.File) (destination, error) {
	if term.IsTerminal(int(file.Fd())) {
		return nil, errors.Join(fault.Invalid.Errorf("it is a terminal; redirect it to a file or a pipe"), file.Close())
	}
	if p.Format == Raw {
		return newStream(ctx, file, p.size, p.codec), nil
	}
	to, err := createStreamedQCOW2(ctx, file, p)
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return to, nil
}
