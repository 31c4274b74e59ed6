#!/bin/sh
# Runs the program of this name from the unpacked Debian tree around this
# script, with that tree's loader, libraries, modules and firmware.
tree=${0%/*}/..
name=${0##*/}
lib=$tree/usr/lib/x86_64-linux-gnu
# Debian 12's packages still put the C library outside /usr.
old=$tree/lib/x86_64-linux-gnu
loader=$lib/ld-linux-x86-64.so.2
[ -e "$loader" ] || loader=$old/ld-linux-x86-64.so.2

case $name in
qemu-system-*) set -- -L "$tree/usr/share/qemu" -L "$tree/usr/share/seabios" -L "$tree/usr/lib/ipxe/qemu" "$@" ;;
esac
export QEMU_MODULE_DIR="$lib/qemu"
exec "$loader" --library-path "$lib:$old" "$tree/usr/bin/$name" "$@"
