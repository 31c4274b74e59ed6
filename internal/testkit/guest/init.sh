#!/bin/busybox sh
# Process 1 of a guest that boots from the initramfs. A failure ends it, which
# panics the kernel, which ends QEMU.
set -e
export PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
/bin/busybox mkdir -p /proc /sys /dev /tmp /run/lock /mnt /etc
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /bin
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ln -s /proc/mounts /etc/mtab
while read -r module; do insmod "$module"; done </modules/order

# There is no udev to make device nodes, and no mke2fs.conf to ask for ext4's
# usual block size on a small disk.
export DM_DISABLE_UDEV=1 MKE2FS_DEVICE_SECTSIZE=4096

# The kernel passes on root_disk from its command line: a disk with a copy of
# this system, to go on from.
if [ -n "$root_disk" ]; then
	mount -o ro "$root_disk" /mnt
	for dir in dev proc sys; do mount --move /$dir /mnt/$dir; done
	mount -t tmpfs tmpfs /mnt/run
	exec switch_root /mnt /usr/local/sbin/guest-runner
fi
exec /usr/local/sbin/guest-runner
