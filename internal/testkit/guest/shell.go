package guest

import (
	"bufio"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
)

// ErrGone reports that the guest stopped or rebooted before a command ended.
var ErrGone = errors.New("the guest stopped or rebooted")

// ExitError reports a command that ended with a status other than 0.
type ExitError struct {
	Script string
	Status int
	Output string
}

func (e *ExitError) Error() string {
	return fmt.Sprintf("guest command exited with status %d: %s\n%s", e.Status, e.Script, e.Output)
}

type reply struct {
	status int
	output string
}

// lastID numbers the commands of all shells, since a guest can move to another.
var lastID atomic.Int64

// shell is the host's end of runner.sh.
type shell struct {
	conn   net.Conn
	booted chan struct{} // gets a value at each start of the runner

	mu      sync.Mutex
	waiting map[int]chan reply
}

// newShell reads conn until it is closed.
func newShell(conn net.Conn) *shell {
	s := &shell{conn: conn, booted: make(chan struct{}, 1), waiting: map[int]chan reply{}}
	go s.receive()
	return s
}

func (s *shell) receive() {
	defer s.abandon()
	defer s.conn.Close() // so that later commands fail at once
	lines := bufio.NewReader(s.conn)
	for {
		line, err := lines.ReadString('\n')
		if err != nil {
			return
		}
		if line != "ready\n" {
			s.deliver(line)
			continue
		}
		s.abandon()
		select {
		case s.booted <- struct{}{}:
		default:
		}
	}
}

// deliver hands a reply to its command. It ignores what a reset left of one.
func (s *shell) deliver(line string) {
	var id, status int
	if _, err := fmt.Sscan(line, &id, &status); err != nil {
		return
	}
	output, err := base64.StdEncoding.DecodeString(line[strings.LastIndexByte(line, ' ')+1:])
	if err != nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if done, ok := s.waiting[id]; ok {
		delete(s.waiting, id)
		done <- reply{status, string(output)}
	}
}

// abandon fails every command that is under way.
func (s *shell) abandon() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, done := range s.waiting {
		close(done)
	}
	clear(s.waiting)
}

func (s *shell) send(script string) (<-chan reply, error) {
	done := make(chan reply, 1)
	s.mu.Lock()
	id := int(lastID.Add(1))
	s.waiting[id] = done
	s.mu.Unlock()
	_, err := fmt.Fprintln(s.conn, id, base64.StdEncoding.EncodeToString([]byte(script)))
	return done, err
}

func (s *shell) run(ctx context.Context, script string) (string, error) {
	done, err := s.send(script)
	if err != nil {
		return "", fmt.Errorf("%w before: %s", ErrGone, script)
	}
	select {
	case <-ctx.Done():
		return "", fmt.Errorf("%w during: %s", ctx.Err(), script)
	case r, ok := <-done:
		if !ok {
			return "", fmt.Errorf("%w during: %s", ErrGone, script)
		}
		output := strings.TrimRight(r.output, "\n")
		if r.status != 0 {
			return output, &ExitError{Script: script, Status: r.status, Output: output}
		}
		return output, nil
	}
}
