// Package ceph runs a one-node Ceph with its S3 gateway on free loopback ports,
// from Debian's packages and without root.
package ceph

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/child"
	"vhost-dedup/internal/testkit/s3server"
)

// Bucket exists, and is empty, once the cluster has started.
const Bucket = s3server.Bucket

// hangTimeout only turns a hang into a failure.
const hangTimeout = 5 * time.Minute

// Config chooses where the objects are kept.
type Config struct {
	// DiskBytes is the size of a sparse file for BlueStore. With zero, up to
	// 2 GiB of objects are kept in memory, which starts sooner.
	DiskBytes int64
}

// Cluster is a running monitor, OSD and gateway.
type Cluster struct {
	s3server.Server // the gateway

	dir     string
	daemons []*child.Process
}

// ForTest starts a cluster that ends with the test.
func ForTest(t testing.TB, config Config) *Cluster {
	t.Helper()
	c, err := Start(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Stop)
	return c
}

// Start returns once the gateway serves Bucket. Its files are under /var/tmp.
func Start(ctx context.Context, config Config) (*Cluster, error) {
	c, err := startOnce(ctx, config)
	if err != nil && ctx.Err() == nil && !errors.Is(err, context.DeadlineExceeded) {
		// Another cluster may have taken a port between its choice and its use.
		return startOnce(ctx, config)
	}
	return c, err
}

func startOnce(ctx context.Context, config Config) (*Cluster, error) {
	dir, err := os.MkdirTemp("/var/tmp", "vdceph")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, hangTimeout)
	defer cancel()
	c := &Cluster{Server: s3server.WithNewKeys(), dir: dir}
	if err := c.start(ctx, config); err != nil {
		c.Stop()
		return nil, fmt.Errorf("start Ceph: %w", err)
	}
	return c, nil
}

// Stop kills the daemons and deletes their files.
func (c *Cluster) Stop() {
	for _, daemon := range slices.Backward(c.daemons) {
		daemon.Kill()
	}
	os.RemoveAll(c.dir)
}

// PIDs returns the daemons' process ids.
func (c *Cluster) PIDs() (pids []int) {
	for _, daemon := range c.daemons {
		pids = append(pids, daemon.PID())
	}
	return pids
}

const configuration = `[global]
fsid = %[1]s
mon_host = v2:%[3]s
auth_cluster_required = none
auth_service_required = none
auth_client_required = none
ms_mon_client_mode = crc
ms_bind_msgr1 = false
run_dir = %[2]s
crash_dir = %[2]s
admin_socket =
keyring = %[2]s/keyring
log_file = %[2]s/$name.log
mon_cluster_log_file = %[2]s/cluster.log
mon_data = %[2]s/mon
mon_data_avail_crit = 1
paxos_propose_interval = 0.01
paxos_min_wait = 0.001
osd_crush_chooseleaf_type = 0
osd_pool_default_size = 1
osd_pool_default_pg_num = 1
osd_pool_default_pgp_num = 1
osd_pool_default_pg_autoscale_mode = off

[osd]
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
osd_data = %[2]s/osd
osd_objectstore = %[5]s
osd_memory_target = 1073741824
memstore_device_bytes = 2147483648
bluestore_block_size = %[6]d

[client.rgw]
rgw_data = %[2]s
rgw_frontends = beast endpoint=%[4]s tcp_nodelay=1
rgw_thread_pool_size = 32
`

func (c *Cluster) start(ctx context.Context, config Config) error {
	addrs, err := s3server.FreeAddrs(2)
	if err != nil {
		return err
	}
	monitor, clusterID, osdID, backend := addrs[0], uuid(), uuid(), "memstore"
	c.Addr = addrs[1]
	if config.DiskBytes > 0 {
		backend = "bluestore"
	}
	text := fmt.Sprintf(configuration, clusterID, c.dir, monitor, c.Addr, backend, config.DiskBytes)
	if err := os.WriteFile(c.path("ceph.conf"), []byte(text), 0o600); err != nil {
		return err
	}
	if err := os.Mkdir(c.path("osd"), 0o700); err != nil {
		return err
	}
	for _, step := range []struct {
		do   func(context.Context, []string) error
		args []string
	}{
		{c.run, []string{"monmaptool", "--create", "--fsid", clusterID, "--addv", "a", "[v2:" + monitor + "]", c.path("monmap")}},
		{c.run, []string{"ceph-mon", "--id", "a", "--mkfs", "--monmap", c.path("monmap")}},
		{c.spawn, []string{"ceph-mon", "--id", "a", "-f"}},
		{c.run, []string{"ceph", "osd", "new", osdID}},
		{c.run, []string{"ceph-osd", "--id", "0", "--mkfs", "--osd-uuid", osdID}},
		{c.spawn, []string{"ceph-osd", "--id", "0", "-f"}},
		{c.run, []string{"radosgw-admin", "user", "create", "--uid=test", "--display-name=test", "--access-key=" + c.AccessKey, "--secret=" + c.SecretKey}},
		{c.spawn, []string{"radosgw", "--name", "client.rgw", "-f"}},
	} {
		if err := step.do(ctx, step.args); err != nil {
			return err
		}
	}
	return c.MakeBucket(ctx, c.daemons[len(c.daemons)-1])
}

func (c *Cluster) path(name string) string { return filepath.Join(c.dir, name) }

func (c *Cluster) launch(args []string, log string) (*child.Process, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Env = append(os.Environ(), "CEPH_CONF="+c.path("ceph.conf"), "CEPH_ARGS=")
	return child.Start(cmd, c.path(log))
}

func (c *Cluster) spawn(_ context.Context, args []string) error {
	daemon, err := c.launch(args, args[0]+".out")
	if err == nil {
		c.daemons = append(c.daemons, daemon)
	}
	return err
}

// run does not wait for a daemon that has died.
func (c *Cluster) run(ctx context.Context, args []string) error {
	tool, err := c.launch(args, "tools.out")
	if err != nil {
		return err
	}
	defer tool.Kill()
	dead := func(p *child.Process) bool { return !p.Running() }
	err = tool.Await(ctx, func() bool { return slices.ContainsFunc(c.daemons, dead) })
	if i := slices.IndexFunc(c.daemons, dead); i >= 0 {
		return c.daemons[i].Exited()
	}
	if dead(tool) && tool.Wait() == nil {
		return nil
	}
	return err
}

func uuid() string {
	var b [16]byte
	rand.Read(b[:])
	return fmt.Sprintf("%x-%x-%x-%x-%x", b[:4], b[4:6], b[6:8], b[8:10], b[10:])
}
