package api

import (
	"cmp"
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

var update = flag.Bool("update", false, "at a release, add what is new to the list")

const released = "testdata/released.txt"

var libraries = []string{"cache", "dedup", "vhostuser", "virtio", "virtio/blk", "virtio/vsock"}

func TestReleasedAPIIsKept(t *testing.T) {
	now := describe(t)
	old, _ := os.ReadFile(released)
	for line := range strings.Lines(string(old)) {
		if !slices.Contains(now, line) {
			t.Errorf("gone or changed: %s", line)
		}
	}
	if *update && !t.Failed() {
		assert.OK(t, os.WriteFile(released, []byte(strings.Join(now, "")), 0o644))
	}
	assert.True(t, "there is a list", *update || len(old) > 0)
}

// describe gives a line for each exported name, field and method. A type of an internal
// package goes by its alias, so that it may move.
func describe(t *testing.T) (lines []string) {
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		file, err := exec.CommandContext(t.Context(), "go", "list", "-export", "-f", "{{.Export}}", path).Output()
		if err != nil {
			return nil, err
		}
		return os.Open(strings.TrimSpace(string(file)))
	})
	aliases := map[string]string{}
	for _, path := range libraries {
		scope := assert.Must(imports.Import("vhost-dedup/" + path)).Scope()
		for _, name := range scope.Names() {
			if o := scope.Lookup(name); o.Exported() {
				if _, isType := o.(*types.TypeName); isType {
					aliases[typeText(types.Unalias(o.Type()))] = o.Pkg().Name() + "." + name
				}
				for _, line := range describeObject(o) {
					lines = append(lines, o.Pkg().Name()+"."+name+line+"\n")
				}
			}
		}
	}
	qualified, parameterName := regexp.MustCompile(`\w+\.\w+`), regexp.MustCompile(`(\(|, )[\w#]+ `)
	loneResult := regexp.MustCompile(`\) \(([^,()]*)\)`)
	for i, line := range lines {
		line = qualified.ReplaceAllStringFunc(line, func(name string) string { return cmp.Or(aliases[name], name) })
		lines[i] = loneResult.ReplaceAllString(parameterName.ReplaceAllString(line, "$1"), ") $1")
	}
	slices.Sort(lines)
	return lines
}

func typeText(t types.Type) string { return types.TypeString(t, (*types.Package).Name) }

func describeObject(o types.Object) (lines []string) {
	if _, isType := o.(*types.TypeName); !isType {
		return []string{" " + typeText(o.Type())}
	}
	receiver := types.Type(types.NewPointer(o.Type()))
	switch u := o.Type().Underlying().(type) {
	case *types.Interface:
		// One more method would break those who implement it.
		lines, receiver = []string{fmt.Sprint(" interface of ", u.NumMethods())}, u
	case *types.Struct:
		lines = []string{" struct"}
		if types.Comparable(u) {
			lines = append(lines, " comparable")
		}
		for field := range u.Fields() {
			if field.Exported() {
				lines = append(lines, "."+field.Name()+" "+typeText(field.Type()))
			}
		}
	default:
		lines = []string{" " + typeText(u)}
	}
	for method := range types.NewMethodSet(receiver).Methods() {
		if f := method.Obj(); f.Exported() {
			lines = append(lines, "."+f.Name()+" "+typeText(f.Type()))
		}
	}
	return lines
}
