// Package fakeagent plays qemu-guest-agent on a Unix socket, one client at a time.
package fakeagent

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

// The commands that a script sees.
const (
	Status = "status"
	Freeze = "freeze"
	Thaw   = "thaw"
)

// HangUp is the answer that ends the connection.
const HangUp = "hang up"

var usual = map[string]string{Status: `{"return": "thawed"}`, Freeze: `{"return": 2}`, Thaw: `{"return": 2}`}

// Agent notes the commands that it gets.
type Agent struct {
	mu       sync.Mutex
	commands []string
}

// Start serves until the test ends. The script returns the answer to a command,
// or "" for that of a sound guest.
func Start(t testing.TB, socket string, script func(command string) string) *Agent {
	listener, a := assert.Must(net.Listen("unix", socket)), new(Agent)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			a.serve(conn, script)
		}
	}()
	return a
}

func (a *Agent) serve(conn net.Conn, script func(string) string) {
	defer conn.Close()
	// An earlier client has left answers unread.
	fmt.Fprint(conn, "\xff{\"return\": -1}\n{\"return\": \"frozen\"}\n")
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		var request struct {
			Execute   string
			Arguments struct{ ID int64 }
		}
		if json.Unmarshal(bytes.TrimPrefix(lines.Bytes(), []byte{0xff}), &request) != nil {
			return
		}
		command, found := strings.CutPrefix(request.Execute, "guest-fsfreeze-")
		if !found {
			fmt.Fprintf(conn, "{\"error\": {\"desc\": \"JSON parse error\"}}\n\xff{\"return\": %d}\n", request.Arguments.ID)
			continue
		}
		a.mu.Lock()
		a.commands = append(a.commands, command)
		a.mu.Unlock()
		switch answer := script(command); answer {
		case HangUp:
			return
		case "":
			fmt.Fprintln(conn, usual[command])
		default:
			fmt.Fprintln(conn, answer)
		}
	}
}

// Commands returns those so far, with spaces between.
func (a *Agent) Commands() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return strings.Join(a.commands, " ")
}
