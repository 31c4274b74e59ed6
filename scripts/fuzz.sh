#!/usr/bin/env bash
# Runs every fuzz target in turn, each for the given time.
set -euo pipefail
go=${GO:-go}
duration=${1:?usage: $0 DURATION}
log=$(mktemp)
trap 'rm -f "$log"' EXIT

# Before Go 1.27 the fuzzer can take the end of its own time for a failure
# (go.dev/issue/75804). Only that is tried again, and it never counts as a pass.
fuzz() {
	for _ in 1 2 3; do
		"$go" test -run '^$' -fuzz "^$2\$" -fuzztime "$duration" -fuzzminimizetime 1x "$1" | tee "$log" && return
		if grep -q 'Failing input' "$log" || ! grep -qx '    context deadline exceeded' "$log"; then
			break
		fi
	done
	return 1
}

# `go test -list` prints a package's targets, and then "ok PACKAGE".
"$go" test -list '^Fuzz' ./... |
	awk '/^Fuzz/ { targets[n++] = $1 } /^ok/ { while (n) print $2, targets[--n] }' |
	while read -r package target; do
		echo "$package: $target"
		fuzz "$package" "$target"
	done
