package diskimage

import (
	"context"
	"errors"
	"os"
)

// An Info is what can be told of an image without using it up or unpacking it.
type Info struct {
	Length int64    // about how many bytes there are to read; 0 for a pipe
	Parts  []string // as in Image
}

// Probe is a quick trial of Open. What it refuses, so would Open.
func Probe(ctx context.Context, path string, options Options) (Info, error) {
	// Closing a named pipe again would end its writer.
	if piped, _ := isPipe(os.Stat(path)); piped && path != Standard {
		return Info{}, nil
	}
	image := &Image{path: path, options: options, probing: true}
	file, err := openFile(path)
	if err != nil {
		return Info{}, image.describe(err)
	}
	image.file = file
	if file.isSequential(options.Format) {
		return Info{Length: file.length}, image.Close()
	}
	if err := errors.Join(image.openWhole(ctx, file), image.Close()); errors.Is(err, errUnreplayedLog) {
		return Info{Length: file.length}, nil
	} else if err != nil {
		return Info{}, image.describe(err)
	}
	return Info{image.Size, image.Parts}, nil
}
