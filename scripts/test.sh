#!/usr/bin/env bash
# Runs `go test` with the given arguments, and fails if a test was skipped: a
# promise that was not checked must not look like one that holds.
set -euo pipefail

# Only -v reports skips. Of what else it adds, keep one line for each test.
"${GO:-go}" test -v -count=1 "$@" 2>&1 | awk '
	/^=== / || /^ +--- PASS/ || /^PASS$/ || /\[no test files\]$/ { next }
	/^ *--- SKIP/ { skipped++ }
	{ print; fflush() }
	END { if (skipped) { print "FAIL: " skipped " skipped"; exit 1 } }'
