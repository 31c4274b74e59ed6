// Package version tells which build this is.
package version

import "runtime/debug"

// String returns the tag or commit that Go recorded in the binary.
func String() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
