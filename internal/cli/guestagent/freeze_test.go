package guestagent

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
	"vhost-dedup/internal/testkit/fakeagent"
)

func TestGuestIsThawedWhateverItAnswers(t *testing.T) {
	const refusal = `{"error": {"desc": "no\u001b[2J"}}`
	for name, test := range map[string]struct {
		command, answer string
		words, commands string
	}{
		"sound":           {"", "", "the work ran", "status freeze thaw"},
		"frozen already":  {fakeagent.Status, `{"return": "frozen"}`, "already", "status"},
		"freeze refused":  {fakeagent.Freeze, refusal, `"no\x1b[2J"`, "status freeze thaw"},
		"nonsense":        {fakeagent.Freeze, "\x1b[2J", `answered "\x1b[2J\n"`, "status freeze thaw"},
		"no end of words": {fakeagent.Freeze, strings.Repeat("x", maxAnswerBytes), "said too much", "status freeze thaw"},
		"hangs up":        {fakeagent.Freeze, fakeagent.HangUp, "hung up", "status freeze thaw"},
		"thaw refused":    {fakeagent.Thaw, refusal, "may still be frozen", "status freeze thaw"},
		"thaw hangs up":   {fakeagent.Thaw, fakeagent.HangUp, "may still be frozen", "status freeze thaw thaw"},
	} {
		t.Run(name, func(t *testing.T) {
			socket := filepath.Join(t.TempDir(), "s")
			guest := fakeagent.Start(t, socket, func(command string) string {
				if command == test.command {
					return test.answer
				}
				return ""
			})
			agent, err := Dial(t.Context(), socket)
			if err == nil {
				defer agent.Close()
				err = agent.WhileFrozen(t.Context(), func(context.Context, int) error { return errors.New("the work ran") })
			}
			if err == nil || !strings.Contains(err.Error(), test.words) {
				t.Errorf("got %v, want %q", err, test.words)
			}
			assert.Equal(t, "commands", guest.Commands(), test.commands)
		})
	}
}

func TestGuestIsThawedWhenTheFreezeIsInterrupted(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "s")
	ctx, interrupt := context.WithCancel(t.Context())
	guest := fakeagent.Start(t, socket, func(command string) string {
		if command == fakeagent.Freeze {
			interrupt()
		}
		return ""
	})
	agent := assert.Must(Dial(ctx, socket))
	defer agent.Close()
	assert.Fails(t, agent.WhileFrozen(ctx, func(ctx context.Context, _ int) error { return ctx.Err() }), context.Canceled)
	assert.Equal(t, "commands", guest.Commands(), "status freeze thaw")
}
