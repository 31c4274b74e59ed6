package guestagent

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"vhost-dedup/internal/base/fault"
)

const (
	statusTimeout = 30 * time.Second
	// Freezing first writes out all that the guest has not, and a thaw may have to
	// wait its turn behind that.
	freezeTimeout = 2 * time.Minute
	// longestFreeze bounds the work for which a guest stands still.
	longestFreeze = time.Minute
)

// Agent is a connection to the agent of a guest that is not frozen.
type Agent struct {
	socket string
	conn   net.Conn
}

func connect(ctx context.Context, socket string) (*Agent, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
	if err != nil {
		return nil, fault.NotFound.Errorf("cannot reach the guest agent: %w; name the socket of the VM's org.qemu.guest_agent.0 port", err)
	}
	return &Agent{socket, conn}, nil
}

// Dial connects to the host's end of an agent's channel. It refuses a guest that
// is frozen already, since thawing would spoil the work of whoever did that.
func Dial(ctx context.Context, socket string) (*Agent, error) {
	a, err := connect(ctx, socket)
	if err != nil {
		return nil, err
	}
	switch status, err := execute[string](ctx, a.conn, "guest-fsfreeze-status", statusTimeout); {
	case err != nil:
		a.Close()
		return nil, fmt.Errorf("%w; check that qemu-guest-agent runs in the guest, and that no other client holds %s", err, socket)
	case status != "thawed":
		a.Close()
		return nil, fault.Conflict.Errorf("the guest's filesystems are %.20q already; wait for whoever froze them", status)
	}
	return a, nil
}

// Close ends the connection.
func (a *Agent) Close() { _ = a.conn.Close() }

// ErrNotThawed means that the guest may be left frozen.
var ErrNotThawed = errors.New("the guest's filesystems may still be frozen")

// WhileFrozen freezes the guest's filesystems, runs work and thaws them. It thaws
// them whatever fails, the freezing included, and even if ctx has ended.
func (a *Agent) WhileFrozen(ctx context.Context, work func(ctx context.Context, filesystems int) error) (err error) {
	defer func() { err = errors.Join(err, a.thaw(context.WithoutCancel(ctx))) }()
	filesystems, err := execute[int](ctx, a.conn, "guest-fsfreeze-freeze", freezeTimeout)
	if err != nil {
		return fmt.Errorf("cannot freeze the guest's filesystems: %w", err)
	}
	frozen, cancel := context.WithTimeout(ctx, longestFreeze)
	defer cancel()
	if err = work(frozen, filesystems); errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("gave up after keeping the guest frozen for %v", longestFreeze)
	}
	return err
}

// thaw tries a new connection if this one has broken. A refusal is final: Windows
// gives one if it has thawed by itself, too early for the work to count.
func (a *Agent) thaw(ctx context.Context) error {
	_, err := execute[int](ctx, a.conn, "guest-fsfreeze-thaw", freezeTimeout)
	if _, refused := errors.AsType[*refusalError](err); err != nil && !refused {
		a.Close()
		return Thaw(ctx, a.socket)
	}
	return notThawed(err)
}

// Thaw thaws a guest's filesystems, whoever froze them.
func Thaw(ctx context.Context, socket string) error {
	a, err := connect(ctx, socket)
	if err == nil {
		defer a.Close()
		_, err = execute[int](ctx, a.conn, "guest-fsfreeze-thaw", freezeTimeout)
	}
	return notThawed(err)
}

func notThawed(err error) error {
	if err == nil {
		return nil
	}
	return fault.Failed.Errorf("%w: %w", ErrNotThawed, err)
}
