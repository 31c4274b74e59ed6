// Package guestagent freezes and thaws a guest's filesystems through
// qemu-guest-agent. The guest is untrusted: its answers are bounded in size and
// time, and its words are quoted.
package guestagent

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"time"
)

const (
	// delimiter resets the agent's parser, and marks its answer to a sync.
	delimiter = "\xff"
	// maxAnswerBytes bounds all that is read for one command.
	maxAnswerBytes = 64 << 10
)

// A refusalError is an error that the agent has answered with.
type refusalError struct {
	Description string `json:"desc"`
}

func (r *refusalError) Error() string {
	return fmt.Sprintf("the guest agent says %.200q", r.Description)
}

type answer[T any] struct {
	Result *T            `json:"return"`
	Error  *refusalError `json:"error"`
}

// execute runs a command that takes no arguments. The channel has no sessions, and
// may hold half a command or the answers to an earlier client. So a sync goes first,
// and the command right behind it: it then runs even if nobody waits for the answers.
func execute[T any](ctx context.Context, conn net.Conn, command string, timeout time.Duration) (result T, err error) {
	if err := conn.SetDeadline(time.Now().Add(timeout)); err != nil {
		return result, err
	}
	interrupted := make(chan struct{})
	stop := context.AfterFunc(ctx, func() { _ = conn.SetReadDeadline(time.Now()); close(interrupted) })
	defer func() {
		if !stop() {
			<-interrupted // or it could cut the next command short
		}
		if errors.Is(err, os.ErrDeadlineExceeded) {
			if err = ctx.Err(); err == nil {
				err = fmt.Errorf("the guest agent gave no answer in %v", timeout)
			}
		}
	}()
	id := rand.Int32()
	const request = `%s{"execute":"guest-sync-delimited","arguments":{"id":%d}}` + "\n" + `{"execute":%q}` + "\n"
	if _, err := fmt.Fprintf(conn, request, delimiter, id, command); err != nil {
		return result, err
	}
	answers := bufio.NewReader(io.LimitReader(conn, maxAnswerBytes))
	for synced := false; !synced; {
		if _, err := answers.ReadString(delimiter[0]); err != nil {
			return result, unreadable(err)
		}
		echo, err := read[int32](answers)
		if synced = err == nil && echo == id; errors.Is(err, os.ErrDeadlineExceeded) {
			return result, err
		}
	}
	return read[T](answers)
}

func read[T any](answers *bufio.Reader) (result T, err error) {
	line, err := answers.ReadBytes('\n')
	if err != nil {
		return result, unreadable(err)
	}
	var a answer[T]
	switch err := json.Unmarshal(line, &a); {
	case err == nil && a.Error != nil:
		return result, a.Error
	case err != nil || a.Result == nil:
		return result, fmt.Errorf("the guest agent answered %.80q", line)
	}
	return *a.Result, nil
}

func unreadable(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.New("the guest agent hung up, or said too much")
	}
	return err
}
