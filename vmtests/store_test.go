package vmtests

import (
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/ceph"
	"vhost-dedup/internal/testkit/guest"
	"vhost-dedup/internal/testkit/netproxy"
)

// A guest has its root on a lazy volume. Then the store goes down while the pool lacks
// blocks. Reads of those wait, through a pause of the VM and a restart of the daemon.
func TestGuestBootsLazilyFromCeph(t *testing.T) {
	t.Parallel()
	cluster := ceph.ForTest(t, ceph.Config{})
	proxy := assert.Must(netproxy.Start(cluster.Addr))
	defer proxy.Close()
	first, second := newRig(t), newRig(t)
	env := append(cluster.Env(proxy.Addr()), "VHOST_DEDUP_STORE=s3://"+ceph.Bucket+"/vms", "VHOST_DEDUP_STORE_KEY_FILE="+first.bed.Path("key"))
	first.daemon.Env, second.daemon.Env = env, env
	first.cli("store", "init")

	m := first.boot(guest.Config{Disks: []string{first.volume("disk", 64*mib)}, Tools: []guest.Tool{guest.Ext4}})
	sum := m.sh(`mkfs.ext4 -q /dev/vda; mkdir -p /mnt; mount /dev/vda /mnt
		cp -a /bin /usr /mnt; mkdir /mnt/dev /mnt/proc /mnt/sys /mnt/run
		dd if=/dev/urandom of=/mnt/data bs=1M count=8 2>/dev/null; md5sum </mnt/data; umount /mnt`)
	first.cli("volume", "push", "disk")
	m.Kill()

	// A pool that is full serves what it fetches, but cannot fill in the rest.
	check(t, second.daemon.Stop())
	second.daemon.Flags = []string{"--max-data", "2M"}
	check(t, second.daemon.Start(step(t)))
	second.cli("volume", "pull", "disk", "--lazy")
	m = second.boot(guest.Config{Disks: []string{second.daemon.Socket("disk")}, Tools: []guest.Tool{guest.Ext4}, KernelArgs: "root_disk=/dev/vda"})
	m.expect(`awk '$2 == "/" { print $1 }' /proc/mounts`, "/dev/vda")
	m.expect("md5sum </data", sum)
	assert.True(t, "it booted before the fill could end", !strings.Contains(second.cli("volume", "info", "disk"), "not needed"))
	m.Kill()

	// This guest's own programs must not wait for the store.
	m = second.boot(guest.Config{Disks: []string{second.daemon.Socket("disk")}, Tools: []guest.Tool{guest.Ext4}})
	proxy.SetOutage(netproxy.Unavailable)
	second.daemon.Flags = nil
	check(t, second.daemon.Restart(step(t)))
	m.sh("(dd if=/dev/vda of=/dev/null bs=1M iflag=direct; echo $? >/tmp/status) >/dev/null 2>&1 &")
	eventually(t, "a read waits", func() bool { return second.stats().StoreReadsWaiting > 0 })
	m.qmp("stop", nil)
	m.qmp("cont", nil)
	check(t, second.daemon.Restart(step(t)))
	eventually(t, "it waits again", func() bool { return second.stats().StoreReadsWaiting > 0 })
	proxy.SetOutage(netproxy.None)
	m.expect("until [ -s /tmp/status ]; do sleep 0.1; done; cat /tmp/status", "0")
	m.expect("mkdir -p /mnt; mount /dev/vda /mnt; echo new >/mnt/new; sync; md5sum </mnt/data", sum)
	assert.True(t, "blocks came on demand", second.stats().BlocksReadRemote > 0)
	eventually(t, "the volume is filled in", func() bool { return strings.Contains(second.cli("volume", "info", "disk"), "not needed") })
	second.cli("store", "check", "--data")

	for setting, cause := range map[string]string{
		"AWS_SECRET_ACCESS_KEY=wrong" + cluster.SecretKey: "credentials were refused",
		"VHOST_DEDUP_STORE=s3://absent/vms":               "bucket does not exist",
	} {
		first.daemon.Env = slices.Concat(env, []string{setting})
		_, err := first.daemon.Run(step(t), "volume", "push", "disk")
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "\n") || strings.Contains(err.Error(), cluster.SecretKey) {
			t.Errorf("got %v; want one line with %q", err, cause)
		}
	}
	assert.True(t, "the logs have no secret", !strings.Contains(first.daemon.Log()+second.daemon.Log(), cluster.SecretKey))
}
