package diskimage

import (
	"context"
	"errors"
	"os"
)

// A Preview is what can be told of an image without using it up or unpacking it.
type Preview struct {
	Length int64    // about how many bytes there are to read; 0 for a pipe
	Parts  []string // as in Image
}

// Look is a quick trial of Open. What it refuses, so would Open.
func Look(ctx context.Context, path string, options Options) (Preview, error) {
	// Closing a named pipe again would end its writer.
	if piped, _ := isPipe(os.Stat(path)); piped && path != Standard {
		return Preview{}, nil
	}
	image := &Image{path: path, options: options, looking: true}
	file, err := openFile(path)
	if err != nil {
		return Preview{}, image.describe(err)
	}
	image.file = file
	if file.needsFeed(options.Format) {
		return Preview{Length: file.length}, image.Close()
	}
	if err := errors.Join(image.openWhole(ctx, file), image.Close()); errors.Is(err, errUnreplayedLog) {
		return Preview{Length: file.length}, nil
	} else if err != nil {
		return Preview{}, image.describe(err)
	}
	return Preview{image.Size, image.Parts}, nil
}
