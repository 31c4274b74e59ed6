package layout

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"vhost-dedup/internal/base/fault"
)

const (
	// ServiceSettings is the packaged unit's EnvironmentFile.
	ServiceSettings = "/etc/default/vhost-dedup"
	// systemPool is the service's pool unless its settings name another.
	systemPool = "/var/lib/vhost-dedup"
)

// DefaultPool returns the pool to use when none is named.
func DefaultPool() (string, error) {
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "vhost-dedup"), nil
	}
	if os.Getuid() == 0 {
		service, err := ReadService(ServiceSettings)
		return service.Pool, err
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fault.Invalid.Errorf("there is no default pool because $HOME is not set; name one with --pool")
	}
	return filepath.Join(home, ".local", "state", "vhost-dedup"), nil
}

// Service is where the packaged service keeps its pool.
type Service struct {
	Pool string
	// Placed says that the settings choose the place of the pool or its data. A
	// command that made the pool would then give it the wrong owner or data.
	Placed bool
}

// ReadService reads the service's settings from a file, which may be absent.
func ReadService(settings string) (Service, error) {
	text, err := os.ReadFile(settings)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return Service{}, fmt.Errorf("cannot tell which pool the service uses: %w; name one with --pool", err)
	}
	variables := parseEnvironmentFile(string(text))
	pool := filepath.Join("/", cmp.Or(variables["VHOST_DEDUP_POOL"], systemPool)) // a service starts in "/"
	return Service{Pool: pool, Placed: pool != systemPool || variables["VHOST_DEDUP_DATA"] != ""}, nil
}

// This is systemd's syntax, and not the shell's: nothing is expanded, a comment
// takes a whole line, and quotes count only at the start of a value.
const quotedValue = `'([^']*)'[ \t\r]*|"((?:[^"\\]|\\.)*)"[ \t\r]*`

var (
	assignment = regexp.MustCompile(`(?ms)^[ \t]*(\w+)[ \t]*=[ \t]*((?:` + quotedValue + `)*)(?P<bare>(?:[^\\\n]|\\.)*)`)
	quoted     = regexp.MustCompile(`(?s)` + quotedValue)
	bareEscape = regexp.MustCompile(`\\(?:\n|(.))|[ \t\r]+$`)

	quotedEscape = strings.NewReplacer("\\\n", "", `\\`, `\`, `\"`, `"`, `\$`, `$`, "\\`", "`")
)

func parseEnvironmentFile(text string) map[string]string {
	variables := map[string]string{}
	for _, match := range assignment.FindAllStringSubmatch(text, -1) {
		var value strings.Builder
		for _, part := range quoted.FindAllStringSubmatch(match[2], -1) {
			value.WriteString(part[1] + quotedEscape.Replace(part[2]))
		}
		variables[match[1]] = value.String() + bareEscape.ReplaceAllString(match[assignment.SubexpIndex("bare")], "$1")
	}
	return variables
}
