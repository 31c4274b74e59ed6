// Package version tells which build this is.
package version

import "runtime/debug"

// release is set by the linker when make builds the programs.
var release string

// String returns the release, or else what Go recorded in the binary.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && release == "" {
		return info.Main.Version
	}
	return release
}
