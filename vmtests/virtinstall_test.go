package vmtests

import (
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestVirtInstallLineOfTheGuide(t *testing.T) {
	t.Parallel()
	l := newLibvirt(t)
	l.volume("web1", 16*mib)
	cmdline := l.user.prepareKernel("while dd if=/dev/urandom of=/dev/vda bs=4k count=1 oflag=direct; do usleep 50000; done", nil)
	line := strings.NewReplacer("/run/vhost-dedup", l.daemon.RunPath(""), "--name web1", "--name web", "--memory 2048", "--memory 512").
		Replace(strings.TrimSpace(recipe(t, "libvirt.md", "Make a domain with virt-install")))
	l.user.sh(fmt.Sprintf(`%s --connect 'qemu+unix:///session?socket=%s' --virt-type qemu --network none --graphics none --noautoconsole \
		--serial file,path=$PWD/console --boot kernel=$PWD/kernel,initrd=$PWD/initrd,kernel_args='%s'`, line, l.socket, cmdline))
	for range 2 {
		assert.Within(t, timeout, "the guest writes", func() bool { return l.stats().BlocksWritten > 1 })
		check(t, l.daemon.Restart(step(t)))
	}

	// The guide says that these do not work.
	virsh := "virsh -c 'qemu+unix:///session?socket=" + l.socket + "' "
	for _, command := range []string{
		"snapshot-create-as web --disk-only --diskspec vda,file=$PWD/overlay", "snapshot-create-as web", "backup-begin web",
		"domblkstat web vda", "blockresize web vda 32M", "blkdeviotune web vda --total-iops-sec 100",
	} {
		out, err := l.user.command(virsh + command).CombinedOutput()
		assert.True(t, fmt.Sprintf("%s fails, having said %q", command, out), err != nil)
	}
	out, err := l.user.command(virsh + "destroy web; virt-clone --connect 'qemu+unix:///session?socket=" + l.socket + "' --original web --auto-clone --print-xml").CombinedOutput()
	assert.True(t, fmt.Sprintf("virt-clone copies no volume, having said %q", out), err != nil || strings.Contains(string(out), "web1.sock"))
}
