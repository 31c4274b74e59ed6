// Package e2e tests the real daemon through the host-side front end, which
// can crash it, lie to it and load it far faster than an emulated guest.
package e2e
