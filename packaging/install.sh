#!/bin/sh
# Installs or removes the files of the daemon or of the agent.
# usage: install.sh daemon|agent|remove DESTDIR PREFIX [BINARIES]
set -eu

what=$1 prefix=$3 root=$2$3 binaries=${4:-bin}
here=$(dirname "$0")
units=$root/lib/systemd/system
docs=$root/share/doc/vhost-dedup
man=$root/share/man/man1
sysusers=$root/lib/sysusers.d/vhost-dedup.conf
bash=$root/share/bash-completion/completions/vhost-dedup
fish=$root/share/fish/vendor_completions.d/vhost-dedup.fish
zsh=$root/share/zsh/site-functions/_vhost-dedup
if [ "$prefix" = /usr ]; then
	zsh=$root/share/zsh/vendor-completions/_vhost-dedup
fi
umask 022

program() {
	if [ ! -x "$binaries/$1" ]; then
		echo "$binaries/$1 is missing; run \"make\" first, as a user who has Go" >&2
		exit 1
	fi
	install -D -m 755 "$binaries/$1" "$root/bin/$1"
}

unit() {
	mkdir -p "$units"
	sed "s|/usr/bin|$prefix/bin|; s|/usr/share|$prefix/share|" "$here/$1" >"$units/$1"
}

completion() {
	mkdir -p "$(dirname "$2")"
	"$binaries/vhost-dedup" completion "$1" >"$2"
}

case $what in
daemon)
	program vhost-dedup
	unit vhost-dedup.service
	unit vhost-dedup-bridge.service
	unit vhost-dedup-scrub.service
	unit vhost-dedup-scrub.timer
	install -D -m 644 "$here/vhost-dedup.sysusers" "$sysusers"
	install -D -m 644 -t "$docs" "$here/alerts.yml" "$here/dashboard.json" "$here/vhost-dedup.apparmor"
	(cd "$here/../docs" && find . -type f) | while read -r page; do
		install -D -m 644 "$here/../docs/$page" "$docs/$page"
	done
	"$binaries/vhost-dedup" man-pages "$man"
	completion bash "$bash"
	completion fish "$fish"
	completion zsh "$zsh"
	;;
agent)
	program vhost-dedup-agent
	unit vhost-dedup-agent.service
	;;
remove)
	rm -f "$root/bin/vhost-dedup" "$root/bin/vhost-dedup-agent" "$sysusers" "$bash" "$fish" "$zsh" \
		"$units/vhost-dedup.service" "$units/vhost-dedup-bridge.service" "$units/vhost-dedup-agent.service" \
		"$units/vhost-dedup-scrub.service" "$units/vhost-dedup-scrub.timer" \
		"$man"/vhost-dedup.1 "$man"/vhost-dedup-*.1
	rm -rf "$docs"
	;;
*)
	echo "usage: $0 daemon|agent|remove DESTDIR PREFIX [BINARIES]" >&2
	exit 2
	;;
esac
