#!/usr/bin/env bash
# Runs a pinned golangci-lint, built into the user's cache on first use.
set -euo pipefail
go=${GO:-go}
version=v2.15.0

# The linter can read only code for the Go release that built it, or older.
dir=${XDG_CACHE_HOME:-$HOME/.cache}/vhost-dedup/golangci-lint-$version-$("$go" env GOVERSION)
if [[ ! -x $dir/golangci-lint ]]; then
	echo "Installing golangci-lint $version into $dir"
	GOBIN=$dir "$go" install "github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$version" 2>&1 |
		{ grep -v '^go: downloading' || true; }
fi
exec "$dir/golangci-lint" run --allow-parallel-runners "$@"
