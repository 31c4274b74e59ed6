// Package hostile is a catalogue of ways in which a front end or a guest can
// misbehave, for tests of the back end alone and of the whole daemon.
package hostile

import (
	"errors"
	"fmt"
	"slices"

	"vhost-dedup/internal/testkit/frontend"
)

// DiskSize is the size of the disk that the cases expect.
const DiskSize = 1 << 20

// A Case is one misbehaviour. None changes the disk's content.
type Case struct {
	Name string
	// Logged is part of the log line that the back end owes for it.
	Logged string
	// Slow cases last until a timeout of the back end's.
	Slow bool
	// Run misbehaves on a connection of its own, and returns nil if the back
	// end then failed the request or hung up, whichever is due.
	Run func(socket string) error
}

// Cases returns the catalogue.
func Cases() []Case {
	return slices.Concat(ringCases, requestCases, memoryCases, logCases, messageCases)
}

// onDisk runs a case on a disk that has started normally.
func onDisk(f func(d *frontend.Disk) error) func(string) error {
	return func(socket string) error {
		d, err := frontend.Connect(socket, frontend.Options{})
		if err != nil {
			return err
		}
		defer d.Close()
		return f(d)
	}
}

// onConn runs a case on a new connection, which the back end must then close.
func onConn(f func(c *frontend.Conn) error) func(string) error {
	return func(socket string) error {
		c, err := frontend.Dial(socket)
		if err != nil {
			return err
		}
		defer c.Close()
		if err := f(c); err != nil {
			return err
		}
		return c.AwaitHangUp()
	}
}

// want turns the expected error into nil, and anything else into an error.
func want(expected, got error) error {
	if errors.Is(got, expected) {
		return nil
	}
	return fmt.Errorf("got %s, want %s", fmt.Sprint(got), fmt.Sprint(expected))
}
