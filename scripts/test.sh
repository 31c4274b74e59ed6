#!/usr/bin/env bash
# Runs `go test` with the given arguments, and fails if a test was skipped: a
# promise that was not checked must not look like one that holds.
set -euo pipefail

# Only -v reports skips. Of what else it adds, keep one line for each test. Logs
# are long, so the end repeats the last words of each test that failed.
"${GO:-go}" test -v -count=1 "$@" 2>&1 | awk '
	/^=== / { test = $3; next }
	/^ +--- PASS/ || /^PASS$/ || /\[no test files\]$/ { next }
	/^ *--- SKIP/ { skipped++ }
	/^ *--- FAIL/ { failures = failures $0 "\n" said[$3] }
	/^    [^ ]/ { lines = 0 }
	/^    [a-z_0-9]+_test\.go:[0-9]+: / { said[test] = ""; lines = 6 }
	lines-- > 0 { said[test] = said[test] substr($0, 1, 300) "\n" }
	{ print; fflush() }
	END {
		printf "%s", failures
		if (skipped) { print "FAIL: " skipped " skipped"; exit 1 }
	}'
