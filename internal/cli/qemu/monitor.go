package qemu

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/digitalocean/go-qemu/qmp"

	"vhost-dedup/internal/base/fault"
)

// answerTimeout bounds each exchange with QEMU.
const answerTimeout = 15 * time.Second

// Monitor is a connection to a running QEMU's QMP socket.
type Monitor struct {
	socket *qmp.SocketMonitor
}

// Dial connects to the QMP socket at path.
func Dial(ctx context.Context, path string) (*Monitor, error) {
	socket, err := qmp.NewSocketMonitor("unix", path, answerTimeout)
	if err != nil {
		return nil, fault.NotFound.Errorf("cannot reach QEMU: %w; start it with -qmp unix:PATH,server=on,wait=off and give that PATH to --qmp", err)
	}
	m := &Monitor{socket}
	if err := m.await(ctx, socket.Connect); err != nil {
		_ = m.Close()
		return nil, fmt.Errorf("no QMP greeting on %q (%w); check that it is a -qmp socket, and that no other client holds it", path, err)
	}
	return m, nil
}

// Close ends the connection.
func (m *Monitor) Close() error { return m.socket.Disconnect() }

// await bounds a call into go-qemu, which takes no deadline. A call that is
// given up on ends when the Monitor is closed.
func (m *Monitor) await(ctx context.Context, call func() error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, answerTimeout, fmt.Errorf("QEMU gave no answer in %v", answerTimeout))
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// query runs a QMP command and returns its result.
func query[Result, Arguments any](ctx context.Context, m *Monitor, command string, arguments Arguments) (Result, error) {
	var reply struct {
		Return Result `json:"return"`
	}
	request, err := json.Marshal(qmp.Command{Execute: command, Args: arguments})
	if err != nil {
		return reply.Return, err
	}
	var text []byte
	err = m.await(ctx, func() (err error) {
		text, err = m.socket.Run(request)
		return err
	})
	if err == nil {
		err = json.Unmarshal(text, &reply)
	}
	return reply.Return, err
}

// execute runs a QMP command for its effect.
func execute[Arguments any](ctx context.Context, m *Monitor, command string, arguments Arguments) error {
	_, err := query[json.RawMessage](ctx, m, command, arguments)
	return err
}

// fields are the arguments of a command that takes only strings.
type fields map[string]string

// A property is a child or an attribute of an object in QEMU's object model.
type property struct {
	Name string `json:"name"`
	Type string `json:"type"`
}

func (m *Monitor) properties(ctx context.Context, path string) ([]property, error) {
	return query[[]property](ctx, m, "qom-list", fields{"path": path})
}

func (m *Monitor) attribute(ctx context.Context, path, name string) (string, error) {
	return query[string](ctx, m, "qom-get", fields{"path": path, "property": name})
}
