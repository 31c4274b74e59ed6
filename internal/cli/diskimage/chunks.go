package diskimage

import (
	"errors"
	"fmt"
	"io"
	"regexp"

	"vhost-dedup/internal/base/fault"
)

// An OVA may hold a file in chunks, which follow each other. Their names end in
// nine digits that count from zero. The pattern leaves out dates, and allows for
// 100,000 chunks.
var chunkSuffix = regexp.MustCompile(`\.0000\d{5}$`)

func chunkName(file string, number int) string { return fmt.Sprintf("%s.%09d", file, number) }

// joinChunks returns the file whose first chunk the archive has just come to.
func (a *archive) joinChunks(file string, first *tarMember) io.Reader {
	a.joined = file
	chunk := a.watch(chunkName(file, 0), first.content())
	return readerFunc(func(p []byte) (int, error) {
		n, err := chunk.Read(p)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		next, err := a.next()
		if err != nil {
			return n, err
		}
		if next == nil || next.name != chunkName(file, a.chunks) {
			a.unread = next
			return n, io.EOF
		}
		a.chunks, a.shortChunk = a.chunks+1, next.size < first.size
		chunk = a.watch(next.name, next.content())
		return n, nil
	})
}

// checkLastChunk asks the manifest whether the chunks ended too soon.
func (a *archive) checkLastChunk() error {
	if next := chunkName(a.chunked, a.chunks); a.chunked != "" && a.manifest.Lists(next) {
		return fault.Damaged.Errorf("the archive lacks the chunk %q, which its manifest lists; copy or download it again", next)
	}
	return nil
}

// mayLackChunks reports whether nothing shows that the last chunk is among those joined.
func (a *archive) mayLackChunks() bool {
	return a.joined != "" && !a.shortChunk && !a.manifest.Lists(a.joined) && !a.manifest.Lists(chunkName(a.joined, 0))
}

func misplacedChunk(name string) error {
	return fault.Invalid.Errorf("the chunk %.256q does not follow the one before it; extract the archive, and if no chunk is missing, join them with cat", name)
}
