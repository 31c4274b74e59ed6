// Package s3server has what the real S3 servers of the tests share, and runs those
// that are one program. They listen on loopback alone.
package s3server

import (
	"context"
	"crypto/rand"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"vhost-dedup/internal/testkit/child"
)

// Bucket exists, and is empty, once a server has started.
const Bucket = "store"

// Server is the way to an S3 server.
type Server struct {
	Addr                 string // host and port, for plain HTTP
	AccessKey, SecretKey string
}

// WithNewKeys returns a Server that has no address yet.
func WithNewKeys() Server { return Server{AccessKey: rand.Text(), SecretKey: rand.Text()} }

// Env returns the variables that lead a client to the server by way of addr,
// which is Addr or that of a proxy.
func (s Server) Env(addr string) []string {
	return []string{
		"AWS_ENDPOINT_URL=http://" + addr, "AWS_ENDPOINT_URL_S3=http://" + addr, "AWS_REGION=us-east-1",
		"AWS_ACCESS_KEY_ID=" + s.AccessKey, "AWS_SECRET_ACCESS_KEY=" + s.SecretKey, "AWS_SESSION_TOKEN=",
	}
}

// Getenv looks in Env alone.
func (s Server) Getenv(addr string) func(string) string {
	return func(name string) string {
		for _, pair := range s.Env(addr) {
			if value, ok := strings.CutPrefix(pair, name+"="); ok {
				return value
			}
		}
		return ""
	}
}

// Client returns a client of the server, to look at objects or harm them.
func (s Server) Client() (*minio.Client, error) {
	return minio.New(s.Addr, &minio.Options{Creds: credentials.NewStaticV4(s.AccessKey, s.SecretKey, ""), Region: "us-east-1"})
}

// MakeBucket waits for the process to listen, and makes Bucket.
func (s Server) MakeBucket(ctx context.Context, process *child.Process) error {
	err := process.Await(ctx, func() bool {
		conn, err := net.Dial("tcp", s.Addr)
		return err == nil && conn.Close() == nil
	})
	if err != nil {
		return err
	}
	client, err := s.Client()
	if err != nil {
		return err
	}
	return client.MakeBucket(ctx, Bucket, minio.MakeBucketOptions{})
}

// FreeAddrs picks ports below those that the kernel gives to outgoing
// connections, so that none takes them before the daemons do.
func FreeAddrs(n int) (addrs []string, err error) {
	for tries := 0; len(addrs) < n; tries++ {
		var listener net.Listener
		if listener, err = net.Listen("tcp", fmt.Sprint("127.0.0.1:", 10000+mathrand.N(20000))); err == nil {
			defer listener.Close()
			addrs = append(addrs, listener.Addr().String())
		} else if tries > 100 {
			return nil, err
		}
	}
	return addrs, nil
}
