#!/usr/bin/env bash
# Runs every fuzz target in turn, each for the given time.
set -euo pipefail
go=${GO:-go}
duration=${1:?usage: $0 DURATION}

# `go test -list` prints a package's targets, and then "ok PACKAGE".
"$go" test -list '^Fuzz' ./... |
	awk '/^Fuzz/ { targets[n++] = $1 } /^ok/ { while (n) print $2, targets[--n] }' |
	while read -r package target; do
		echo "$package: $target"
		"$go" test -run '^$' -fuzz "^$target\$" -fuzztime "$duration" -fuzzminimizetime 1x "$package"
	done
