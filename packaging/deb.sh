#!/bin/sh
# Builds one Debian package from a built program, and prints its path.
# usage: deb.sh vhost-dedup|vhost-dedup-agent BINARIES OUTPUT
# VERSION and MAINTAINER default to those of the last commit.
set -eu

package=$1 binaries=$2 output=$3
here=$(dirname "$0")
umask 022

architecture=$("${GO:-go}" version -m "$binaries/$package" | sed -n 's/.*GOARCH=//p')
version=${VERSION:-$("$here/version.sh")}
maintainer=${MAINTAINER:-$(git -C "$here" log -1 --format='%an <%ae>' 2>/dev/null || true)}
if [ -z "$maintainer" ]; then
	echo "this is no git checkout, so set MAINTAINER to the package's contact" >&2
	exit 1
fi

root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
chmod 755 "$root"
mkdir "$root/DEBIAN"
if [ "$package" = vhost-dedup ]; then
	"$here/install.sh" daemon "$root" /usr "$binaries"
	gzip -9n "$root"/usr/share/man/man1/*
	install -D -m 644 "$here/vhost-dedup.default" "$root/etc/default/vhost-dedup"
	rules=/etc/apparmor.d/abstractions/libvirt-qemu.d/vhost-dedup
	install -D -m 644 "$here/vhost-dedup.apparmor" "$root$rules"
	printf '%s\n' /etc/default/vhost-dedup "$rules" >"$root/DEBIAN/conffiles"
else
	"$here/install.sh" agent "$root" /usr "$binaries"
fi

# A unit that cannot be enabled is for its timer to start, and not for us.
units=$(cd "$root/usr/lib/systemd/system" && grep -l '^\[Install\]' -- * | xargs)
for script in postinst prerm postrm; do
	sed "s/@PACKAGE@/$package/; s/@UNITS@/$units/" "$here/debian/$script" >"$root/DEBIAN/$script"
	chmod 755 "$root/DEBIAN/$script"
done
(cd "$root" && find usr -type f -exec md5sum {} + >DEBIAN/md5sums)
cat - "$here/debian/$package.control" >"$root/DEBIAN/control" <<EOF
Package: $package
Version: $version
Architecture: $architecture
Maintainer: $maintainer
Installed-Size: $(du -sk "$root/usr" | cut -f1)
Section: admin
Priority: optional
EOF

mkdir -p "$output"
# Only the newest stays, so that a wildcard names one package.
rm -f "$output/${package}"_*_"$architecture.deb"
deb=$output/${package}_${version}_$architecture.deb
dpkg-deb --root-owner-group -Zgzip --build "$root" "$deb" >/dev/null
echo "$deb"
