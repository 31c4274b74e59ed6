package engine

import (
	"io/fs"
	"net/http"
	"syscall"
	"testing"

	"github.com/minio/minio-go/v7"

	"vhost-dedup/internal/testkit/assert"
)

func TestLackOfRoomIsToldApart(t *testing.T) {
	for _, err := range []error{
		explain(&fs.PathError{Err: syscall.ENOSPC}),
		explain(&fs.PathError{Err: syscall.EDQUOT}),
		translate(minio.ErrorResponse{StatusCode: http.StatusForbidden, Code: "QuotaExceeded"}, writing),
		translate(minio.ErrorResponse{StatusCode: http.StatusInsufficientStorage}, writing),
	} {
		assert.Fails(t, err, ErrFull)
		assert.True(t, "it is not tried again", isPermanent(err))
	}
}
