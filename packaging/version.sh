#!/bin/sh
# Prints the checkout's version in a form that Debian sorts rightly: the latest
# tag, or 0.0.0, and then the time and name of the commit unless it is that tag.
set -eu
cd "$(dirname "$0")"

tag=$(git describe --tags --abbrev=0 --match 'v[0-9]*' 2>/dev/null) || tag=v0.0.0
version=$(echo "${tag#v}" | tr - '~')
if ! git describe --tags --exact-match --match "$tag" >/dev/null 2>&1; then
	version=$version$(TZ=UTC git log -1 --date=format-local:%Y%m%d%H%M%S --format=+git%cd.%h 2>/dev/null || true)
fi
echo "$version"
