package s3server

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/child"
)

// hangTimeout only turns a hang into a failure.
const hangTimeout = 5 * time.Minute

// SeaweedFS starts a server with conditional writes and versioning, which ends with the test.
func SeaweedFS(t testing.TB) Server {
	t.Helper()
	s, dir := WithNewKeys(), t.TempDir()
	identities := filepath.Join(dir, "identities.json")
	assert.OK(t, os.WriteFile(identities, fmt.Appendf(nil,
		`{"identities": [{"name": "test", "credentials": [{"accessKey": %q, "secretKey": %q}], "actions": ["Admin"]}]}`, s.AccessKey, s.SecretKey), 0o600))
	args := []string{
		"server", "-dir=" + dir, "-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-master.telemetry=false", "-master.peers=none",
		"-master.volumeSizeLimitMB=256", "-volume.max=64", "-volume.minFreeSpace=0",
		"-filer", "-filer.localSocket=" + filepath.Join(dir, "filer"),
		"-s3", "-s3.ip.bind=127.0.0.1", "-s3.config=" + identities, "-s3.port.iceberg=0", "-s3.localSocket=" + filepath.Join(dir, "s3"),
	}
	flags := []string{"s3.port", "s3.port.grpc", "master.port", "master.port.grpc", "volume.port", "volume.port.grpc", "filer.port", "filer.port.grpc"}
	addrs := assert.Must(FreeAddrs(len(flags)))
	for i, flag := range flags {
		_, port, _ := net.SplitHostPort(addrs[i])
		args = append(args, "-"+flag+"="+port)
		if service, ok := strings.CutSuffix(flag, ".port.grpc"); ok {
			// No flag moves these, and a server that is killed leaves them.
			t.Cleanup(func() { os.Remove(fmt.Sprintf("/tmp/seaweedfs-%s-grpc-%s.sock", service, port)) })
		}
	}
	s.Addr = addrs[0]
	s.run(t, dir, "weed", args)
	return s
}

// Rclone starts a server that ignores If-None-Match, which ends with the test.
func Rclone(t testing.TB) Server {
	t.Helper()
	s, dir := WithNewKeys(), t.TempDir()
	s.Addr = assert.Must(FreeAddrs(1))[0]
	s.run(t, dir, "rclone", []string{"serve", "s3", "--addr", s.Addr, "--auth-key", s.AccessKey + "," + s.SecretKey, t.TempDir()})
	return s
}

// run gives the program none of the user's settings, which might name other servers.
func (s Server) run(t testing.TB, home, program string, args []string) {
	t.Helper()
	cmd := exec.Command(filepath.Join(assert.Must(os.UserCacheDir()), "vhost-dedup", "s3-servers", "bin", program), args...)
	cmd.Dir, cmd.Env = home, []string{"HOME=" + home, "TMPDIR=" + home}
	process, err := child.Start(cmd, filepath.Join(home, "log"))
	if err != nil {
		t.Fatalf("%v; scripts/setup.sh test-long installs it", err)
	}
	t.Cleanup(process.Kill)
	ctx, cancel := context.WithTimeout(t.Context(), hangTimeout)
	defer cancel()
	if err := s.MakeBucket(ctx, process); err != nil {
		t.Fatalf("start %s: %v\n%s", program, err, child.Tail(process.Log(), 20))
	}
}
