package daemon

import (
	"net"
	"testing"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"vhost-dedup/internal/testkit/assert"
)

type failingListener struct {
	net.Listener
	failures []error
}

func (*failingListener) Addr() net.Addr { return &net.UnixAddr{} }

func (l *failingListener) Accept() (_ net.Conn, err error) {
	err, l.failures = l.failures[0], l.failures[1:]
	return nil, err
}

func TestOnlyClosingEndsAnHTTPListener(t *testing.T) {
	_, err := retryingListener{&failingListener{failures: []error{unix.ENFILE, unix.ENOBUFS, net.ErrClosed}}, zap.NewNop()}.Accept()
	assert.Fails(t, err, net.ErrClosed)
}
