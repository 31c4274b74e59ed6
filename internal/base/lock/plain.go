//go:build !lockprofile

package lock

func mark(hold) {}
