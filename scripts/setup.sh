#!/usr/bin/env bash
# Installs what a make target needs and this machine lacks. Without apt it
# names what is missing instead.
#
# Usage: scripts/setup.sh demo|test|test-long|bench|bench-backup|bench-fleet|bench-thesis
set -euo pipefail
PATH=$PATH:/usr/sbin:/sbin

# Each entry is a program or a file, and the Debian package that brings it.
guests=(
	qemu-system-x86_64=qemu-system-x86
	mmdebstrap=mmdebstrap
	/usr/share/keyrings/debian-archive-keyring.gpg=debian-archive-keyring
	gpg=gpg
	xz=xz-utils
)
images=(qemu-img=qemu-utils mke2fs=e2fsprogs)
slow_disk=(fusermount3=fuse3)
peer=(qemu-storage-daemon=qemu-system-common qemu-img=qemu-utils)
nbd=(nbdcopy=libnbd-bin qemu-nbd=qemu-utils fio=fio)
ceph=(ceph-mon=ceph-mon ceph-osd=ceph-osd radosgw=radosgw monmaptool=ceph-base ceph=ceph-common)
tests=(
	"${guests[@]}" "${images[@]}" "${slow_disk[@]}" "${peer[@]}" "${nbd[@]}" "${ceph[@]}"
	gcc=gcc /usr/include/stdlib.h=libc6-dev # for the race detector
	zstd=zstd bzip2=bzip2 groff=groff-base
	git=git fio=fio dpkg-architecture=dpkg-dev
	libvirtd=libvirt-daemon
	/usr/lib/x86_64-linux-gnu/libvirt/connection-driver/libvirt_driver_qemu.so=libvirt-daemon-driver-qemu
	virsh=libvirt-clients xmllint=libxml2-utils virt-install=virtinst
)

target=${1:-}
case $target in
demo) needs=("${guests[@]}" "${images[@]}" "${slow_disk[@]}") ;;
bench-thesis) needs=("${guests[@]}" "${images[@]}" "${slow_disk[@]}" "${peer[@]}") ;;
bench-fleet) needs=("${guests[@]}" "${images[@]}" "${slow_disk[@]}" "${peer[@]}" losetup=mount partx=util-linux) ;;
bench-backup) needs=("${guests[@]}" "${images[@]}" "${ceph[@]}") ;;
bench) needs=("${peer[@]}" "${nbd[@]}") ;;
test) needs=("${tests[@]}") ;;
test-long) needs=("${tests[@]}" /usr/share/ovmf/OVMF.fd=ovmf newuidmap=uidmap guestfish=guestfish) ;;
*)
	echo "usage: $0 demo|test|test-long|bench|bench-backup|bench-fleet|bench-thesis" >&2
	exit 2
	;;
esac

fail() {
	printf '%s\n' "$@" >&2
	exit 1
}

present() {
	[[ $1 == /* && -e $1 ]] || command -v "$1" >/dev/null
}

[[ $(uname -sm) == "Linux x86_64" ]] || fail "make $target needs Linux on x86-64; this is $(uname -sm)."
present "${GO:-go}" || fail "make $target needs Go; install it and put it on PATH."

# Debian has neither of the other S3 servers in a version that serves the tests.
install_s3_servers() {
	local dir=${XDG_CACHE_HOME:-$HOME/.cache}/vhost-dedup/s3-servers
	local servers=(seaweedfs=4.18 rclone=1.73)
	[[ -x $dir/bin/weed && -x $dir/bin/rclone ]] && return
	present micromamba || fail "make $target needs ${servers[*]} from conda-forge, and there is no micromamba to install them." \
		"Put micromamba on PATH, or put the programs weed and rclone in $dir/bin."
	echo "Installing with micromamba into $dir: ${servers[*]}"
	rm -rf "$dir" "$dir.downloads"
	CONDA_PKGS_DIRS=$dir.downloads micromamba create --quiet --yes --prefix "$dir" --override-channels --channel conda-forge "${servers[@]}" ||
		{ rm -rf "$dir" "$dir.downloads"; fail "micromamba could not install ${servers[*]}."; }
	rm -rf "$dir.downloads"
}

[[ $target != test-long ]] || install_s3_servers

as_root=()
((EUID == 0)) || as_root=(sudo)
# guestfish wants this directory even when it is given another kernel, and a container has none.
[[ $target != test-long || -d /lib/modules ]] || "${as_root[@]}" mkdir /lib/modules

missing=()
for need in "${needs[@]}"; do
	present "${need%=*}" || missing+=("  ${need%=*} (Debian package ${need#*=})")
done
((${#missing[@]})) || exit 0
mapfile -t packages < <(printf '%s\n' "${missing[@]}" | sed 's/.* //; s/)//' | sort -u)

present apt-get || fail "make $target needs these, and there is no apt-get to install them:" "${missing[@]}"
((EUID == 0)) || present sudo || fail "make $target needs more packages. As root, run:" "  apt-get install ${packages[*]}"

echo "Installing with ${as_root[*]:+sudo }apt-get: ${packages[*]}"
# One broken source need not stop us: the install fails if it matters.
"${as_root[@]}" apt-get update -qq || true
# Tests start the servers that they need, so installing must start none.
policy=/usr/sbin/policy-rc.d
if [[ ! -e $policy ]]; then
	trap '"${as_root[@]}" rm -f "$policy"' EXIT
	printf '#!/bin/sh\nexit 101\n' | "${as_root[@]}" install -m 755 /dev/stdin "$policy"
fi
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
	apt-get install -qq -y --no-install-recommends "${packages[@]}" >/dev/null

# Nor should the next boot start a Ceph that only the tests asked for.
if [[ " ${packages[*]} " == *" ceph-base "* && ! -e /etc/ceph/ceph.conf ]] && present systemctl; then
	"${as_root[@]}" systemctl disable --quiet ceph.target ceph-{mon,osd,radosgw}.target ceph-crash.service || true
fi
