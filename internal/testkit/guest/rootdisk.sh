# Runs in a guest: installs the Debian system in the tar file /dev/vdb on the
# blank disk /dev/vda, bootable by both BIOS and UEFI.

sfdisk --quiet /dev/vda <<END
label: gpt
size=1MiB, type=21686148-6449-6E6F-744E-656564454649, name=bios
size=64MiB, type=uefi
type=linux
END
mkdosfs /dev/vda2 # always FAT32, which OVMF refuses on a smaller partition
mkfs.ext4 -q -L root -E lazy_itable_init=0,lazy_journal_init=0 /dev/vda3
mount /dev/vda3 /mnt
tar -xf /dev/vdb -C /mnt
mkdir -p /mnt/boot/efi
mount -t vfat /dev/vda2 /mnt/boot/efi
for dir in dev proc sys; do mount --bind /$dir /mnt/$dir; done

chroot /mnt /usr/sbin/grub-install --target=i386-pc /dev/vda
chroot /mnt /usr/sbin/grub-install --target=x86_64-efi --removable --no-nvram
cat >/mnt/boot/grub/grub.cfg <<END
linux /vmlinuz root=LABEL=root rw console=ttyS0 quiet no_timer_check
initrd /initrd.img
boot
END

echo guest >/mnt/etc/hostname
echo 'LABEL=root / ext4 defaults 0 0' >/mnt/etc/fstab
cp /usr/local/sbin/guest-runner /mnt/usr/local/sbin/
cat >/mnt/etc/systemd/system/guest-runner.service <<END
[Unit]
Description=Commands from the host, once the system has booted
After=multi-user.target

[Service]
ExecStartPre=/bin/busybox sh -ec 'mkdir /run/files; cd /run/files; cpio -i </dev/disk/by-id/virtio-files; cp -r . /'
ExecStart=/usr/local/sbin/guest-runner
END
ln -s ../guest-runner.service /mnt/etc/systemd/system/multi-user.target.wants/
# Timers would add disk traffic at random moments.
ln -s /dev/null /mnt/etc/systemd/system/timers.target
