// Package layout knows where a pool and its sockets are, who may reach them,
// and whether a daemon is serving them.
package layout

import (
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
)

// Layout locates a pool's sockets. Its paths are absolute. The daemon records
// its Layout in the pool, where other commands find it.
type Layout struct {
	Pool        string `json:"-"`
	RunDir      string `json:"run_dir,omitempty"`      // empty for the default, so that a pool can move
	SocketGroup string `json:"socket_group,omitempty"` // may use every socket but the control socket
	VsockPort   uint32 `json:"vsock_port,omitempty"`   // where agents are taken on AF_VSOCK; 0 if they are not
}

// runName is the directory of the sockets in a pool, unless RunDir names another.
const runName = "run"

// Run returns the directory of the sockets.
func (l Layout) Run() string {
	if l.RunDir != "" {
		return l.RunDir
	}
	return filepath.Join(l.Pool, runName)
}

// Control returns the path of the control socket.
func (l Layout) Control() string { return filepath.Join(l.Run(), "control") }

// Volume returns the path of a volume's vhost-user socket.
func (l Layout) Volume(name string) string { return filepath.Join(l.Run(), name+".sock") }

// NBD returns the path of the socket that serves all volumes over NBD.
func (l Layout) NBD() string { return filepath.Join(l.Run(), "nbd") }

// NBDURI returns a volume's address there. Clients decode a plus sign in different ways,
// so it is escaped, and never stands for a space.
func (l Layout) NBDURI(name string) string {
	return "nbd+unix:///" + name + "?socket=" + readableEscapes.Replace(url.QueryEscape(l.NBD()))
}

var readableEscapes = strings.NewReplacer("%2F", "/", "+", "%20")

// Bridge returns the default path of the vsock bridge of a volume's VM or, for
// an empty name, of the bridge that all VMs share.
func (l Layout) Bridge(name string) string {
	if name != "" {
		name += "."
	}
	return filepath.Join(l.Run(), name+"vsock-bridge")
}

// AgentBase returns the uds_path of the hybrid-vsock convention, to which a
// VMM appends the port that its guest dials.
func (l Layout) AgentBase() string { return filepath.Join(l.Run(), "agent.vsock") }

// Agent returns the path of the socket that takes agents on port.
func (l Layout) Agent(port uint32) string { return fmt.Sprintf("%s_%d", l.AgentBase(), port) }
