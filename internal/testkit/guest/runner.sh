#!/bin/busybox sh
# Runs the host's commands, each in the background, over a virtio serial port.
#
#   guest: ready
#   host:  ID BASE64-SCRIPT
#   guest: ID EXIT-STATUS BASE64-OUTPUT

# The port's node appears a moment after its driver has loaded, and a moment
# before it can be opened. A bare exec that fails would end this shell.
until set -- /dev/vport*p1 && [ -e "$1" ] && command exec 3<>"$1"; do usleep 10000; done

# On a whole system, busybox's applets must not hide the real programs.
if [ -x /bin/bash ]; then shell=/bin/bash; else shell=/bin/sh; fi

run() {
	echo "$2" | base64 -d >"/run/command.$1"
	"$shell" -e -o pipefail "/run/command.$1" >"/run/output.$1" 2>&1 </dev/null 3>&-
	reply="$1 $? $(base64 -w0 "/run/output.$1")"
	rm -f "/run/command.$1" "/run/output.$1"
	# A long reply takes several writes, which must not mix with another's.
	until mkdir /run/replying 2>/dev/null; do usleep 1000; done
	echo "$reply" >&3
	rmdir /run/replying
}

# The empty line ends any reply that a reset cut short.
printf '\nready\n' >&3
while read -r id script <&3; do run "$id" "$script" & done
