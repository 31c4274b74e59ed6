package control

import (
	"net/http"
	"time"
)

// upload hangs up on an import that it refuses. Left to itself, the server would
// first read 256 KiB more, which for a stream of zeros stands for many gigabytes.
func (h handler) upload(w http.ResponseWriter, r *http.Request) {
	replyWith(func(r *http.Request) (Volume, error) {
		v, err := h.importContent(r)
		if err != nil {
			w.Header().Set("Connection", "close") // the deadline also cancels its later requests
			_ = http.NewResponseController(w).SetReadDeadline(time.Now())
		}
		return v, err
	})(w, r)
}
