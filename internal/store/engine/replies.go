package engine

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
)

const (
	replyStart = 1024     // bytes within which a reply says what it is
	maxPage    = 16 << 20 // bytes of one reply to a listing, which has 1,000 names
)

// s3Only fails the replies that do not come from S3. While the server is away, a
// proxy before it may answer with a page of its own. minio-go would take that for
// a missing object, an empty listing or a finished write, and a prune would act on it.
// It also reads the headers that minio-go drops.
type s3Only struct {
	http.RoundTripper
	sawDeleteMarker *atomic.Bool
}

func (t s3Only) RoundTrip(request *http.Request) (*http.Response, error) {
	reply, err := t.RoundTripper.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if err := wrongClock(reply); err != nil {
		reply.Body.Close()
		return nil, err
	}
	if request.Method == http.MethodDelete && reply.Header.Get("X-Amz-Delete-Marker") == "true" {
		t.sawDeleteMarker.Store(true)
	}
	fromS3 := true
	switch status := reply.StatusCode; {
	case status == http.StatusNotFound:
		fromS3 = opensWith(reply, "<Code>")
	case status >= http.StatusMultipleChoices || request.Method == http.MethodDelete:
	case request.Method == http.MethodPut:
		fromS3 = reply.Header.Get("ETag") != ""
	case request.URL.Query().Has("list-type"):
		fromS3 = opensWith(reply, "ListBucketResult")
	case request.URL.Query().Has("versions"):
		fromS3 = opensWith(reply, "VersionsResult")
	}
	if !fromS3 {
		reply.Body.Close()
		return nil, fmt.Errorf("the reply (HTTP %d) is not one of S3", reply.StatusCode)
	}
	return reply, nil
}

// opensWith looks for text near the start of a reply, which it leaves unread and bounded.
func opensWith(reply *http.Response, text string) bool {
	buffered := bufio.NewReader(io.LimitReader(reply.Body, maxPage))
	reply.Body = struct {
		io.Reader
		io.Closer
	}{buffered, reply.Body}
	start, _ := buffered.Peek(replyStart) // it may be shorter
	return bytes.Contains(start, []byte(text))
}
