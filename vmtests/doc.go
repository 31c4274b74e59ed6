// Package vmtests tests the real programs against real QEMU guests. The tests
// use only what a user can: the command line, the sockets and the guest's shell.
package vmtests
