package vmtests

// testExportToDevice runs the program in a guest, where a test may have block
// devices and full filesystems without being root on the host. The device must be
// blank, and have 16 MiB.
func testExportToDevice(m *machine, device string) {
	const export = "vhost-dedup --pool /tmp/exporting volume export "
	m.sh(`mkdir /tmp/small; mount -t tmpfs -o size=1M tmpfs /tmp/small; cd /tmp
		dd if=/dev/urandom of=disk bs=4k seek=100 count=400; truncate -s 8389120 disk
		vhost-dedup --pool exporting volume import disk disk
		vhost-dedup --pool exporting volume create large 17M`)
	m.refuses(5, "use a larger device", export+"large "+device)
	m.refuses(2, "only a raw disk", export+"disk --format qcow2 "+device)
	m.refuses(3, "no such device", export+"disk /dev/mistyped")
	m.sh(export + "disk " + device)

	m.sh("dd if=/dev/urandom bs=1M count=9 of=" + device + "; tail -c +8389121 " + device + " | md5sum >/tmp/beyond")
	m.refuses(4, "--force", export+"disk "+device)
	m.sh(export + "disk --force " + device)
	m.shf("head -c 8389120 %s | cmp - /tmp/disk; tail -c +8389121 %[1]s | md5sum | cmp - /tmp/beyond", device)

	m.sh("mkswap " + device + "; swapon " + device)
	m.refuses(4, "in use", export+"disk --force "+device)
	m.sh("vhost-dedup estimate " + device + " 2>&1 | grep 'in use'; swapoff " + device)

	m.refuses(5, "is full", export+"disk /tmp/small/disk.gz")
	m.expect("ls -A /tmp/small; umount /tmp/small; rm -r /tmp/exporting /tmp/disk", "")
}
