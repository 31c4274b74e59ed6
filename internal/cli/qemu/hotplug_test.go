package qemu

import (
	"encoding/json"
	"fmt"
	"net"
	"path/filepath"
	"testing"
	"time"

	"vhost-dedup/internal/testkit/assert"
)

// playMonitor answers one client's commands, as QEMU's monitor would.
func playMonitor(t *testing.T, answer func(command string, arguments fields) string) *Monitor {
	t.Helper()
	path := filepath.Join(t.TempDir(), "qmp")
	listener := assert.Must(net.Listen("unix", path))
	t.Cleanup(func() { listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		fmt.Fprintln(conn, `{"QMP": {}}`)
		for commands := json.NewDecoder(conn); ; {
			var c struct {
				Execute   string
				Arguments fields
			}
			if commands.Decode(&c) != nil {
				return
			}
			fmt.Fprintln(conn, answer(c.Execute, c.Arguments))
		}
	}()
	m := assert.Must(Dial(t.Context(), path))
	t.Cleanup(func() { m.Close() })
	return m
}

func TestDetachSucceedsIfTheGuestLetsGoMeanwhile(t *testing.T) {
	for _, letsGo := range []bool{true, false} {
		disk, gone := Disk{Name: "data"}, false
		m := playMonitor(t, func(command string, arguments fields) string {
			switch {
			case command == "device_del":
				gone = letsGo
				return `{"error": {"class": "DeviceNotFound", "desc": "refused"}}`
			case command != "qom-list" || gone && arguments["path"] == devicesPath:
				return `{"return": []}`
			}
			return fmt.Sprintf(`{"return": [{"name": %q}]}`, disk.id())
		})
		if err := m.Detach(t.Context(), disk, time.Minute); (err == nil) != letsGo {
			t.Errorf("the guest lets go: %v; detach gave %v", letsGo, err)
		}
	}
}
