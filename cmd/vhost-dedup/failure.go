package main

import (
	"slices"
	"strings"

	"vhost-dedup/internal/base/fault"
)

// kindInterrupted is no fault's, and is never on the control socket.
const kindInterrupted fault.Kind = "interrupted"

// fail tells of the failure that ends a command, and returns the exit code. A script that
// asked for JSON gets one document: this, unless the command has printed its result.
func (a *app) fail(args []string, kind fault.Kind, message string) int {
	code := exitCodes[kind]
	notef("%s", message)
	if !a.printed && (a.json || asksForJSON(args)) {
		type failure struct {
			Kind     fault.Kind `json:"kind"`
			Message  string     `json:"message"`
			ExitCode int        `json:"exit_code"`
		}
		_ = a.printJSON(map[string]failure{"failure": {kind, message, code}}) // the line above has said it too
	}
	return code
}

// asksForJSON is for a command line that could not be parsed as far as that flag.
func asksForJSON(args []string) (asks bool) {
	if end := slices.Index(args, "--"); end >= 0 {
		args = args[:end]
	}
	for _, arg := range args {
		if value, has := strings.CutPrefix(arg, "--json="); has || arg == "--json" {
			asks = !has || switchWords[strings.ToLower(value)]
		}
	}
	return asks
}
