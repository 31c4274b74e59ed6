package control

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

// jsonFields lists each field under path, with its options and its kind.
func jsonFields(path string, t reflect.Type) (lines []string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct || t == reflect.TypeFor[time.Time]() {
		return nil
	}
	for field := range t.Fields() {
		switch name, options, _ := strings.Cut(field.Tag.Get("json"), ","); {
		case field.Anonymous && slices.Contains([]string{"Volume", "Counters"}, field.Name):
			lines = append(lines, path+" embeds "+field.Name)
		case field.Anonymous:
			lines = append(lines, jsonFields(path, field.Type)...)
		case name != "-":
			lines = append(lines, strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", path, name, field.Type.Kind(), options)))
			lines = append(lines, jsonFields(path+"."+name, field.Type)...)
		}
	}
	return lines
}

// The file lists what has been released, so it may only grow.
func TestReleasedJSONFieldsRemain(t *testing.T) {
	var fields []string
	for name, value := range map[string]any{
		"spec": Spec{}, "change": Change{}, "rollback": Rollback{}, "volume": Volume{}, "details": Details{}, "file": File{},
		"stats": Stats{}, "counters": Counters{}, "compaction": Compaction{}, "findings": Findings{}, "move": Move{}, "moved": Moved{},
		"push": Push{}, "pushed": Pushed{}, "pull": Pull{}, "pulled": Pulled{},
		"send": MigrationSpec{}, "take-over": TakenOver{}, "end-migration": MigrationEnded{}, "job": update[struct{}]{},
	} {
		fields = append(fields, jsonFields(name, reflect.TypeOf(value))...)
	}
	for line := range strings.Lines(string(assert.Must(os.ReadFile("testdata/released-fields.txt")))) {
		if !slices.Contains(fields, strings.TrimSpace(line)) {
			t.Errorf("this is gone: %s", line)
		}
	}
}
