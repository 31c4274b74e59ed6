package main

import (
	"os"
	"strings"
	"testing"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/testkit/assert"
)

// Each line of the file, which may only grow, is a command, its operands, and its flags with their types.
func TestReleasedCommandLinesRemain(t *testing.T) {
	for line := range strings.Lines(string(assert.Must(os.ReadFile("testdata/released-commands.txt")))) {
		parts := strings.Split(line, "|")
		cmd, left, err := new(app).rootCommand().Find(strings.Fields(parts[0]))
		if err != nil || len(left) > 0 {
			t.Errorf("%s is gone (%v)", parts[0], err)
			continue
		}
		_, operands, _ := strings.Cut(cmd.Use, " ")
		if released := strings.TrimSpace(parts[1]); operands != released+"..." { // the last may have come to repeat
			assert.Equal(t, "operands of "+parts[0], operands, released)
		}
		for spelled := range strings.FieldsSeq(parts[2]) {
			name, kind, _ := strings.Cut(spelled, ":")
			if flag := cmd.Flag(name); flag == nil || flag.Value.Type() != kind {
				t.Errorf("%s lacks --%s", parts[0], spelled)
			}
		}
	}
}

func TestReleasedExitCodesRemain(t *testing.T) {
	for i, kind := range []fault.Kind{fault.Failed, fault.Invalid, fault.NotFound, fault.Conflict, fault.NoSpace, fault.Damaged} {
		assert.Equal(t, string(kind), exitCodes[kind], i+1)
	}
	assert.Equal(t, "interrupted", exitInterrupted, 130)
}
