// Package frontend plays QEMU and a guest's virtio-blk driver in a host
// process, for tests and benchmarks. It shares no code with the back end, and
// drives qemu-storage-daemon just as well.
package frontend

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// Features is a set of virtio feature bits.
type Features uint64

// The features that the driver accepts unless told to decline them.
const (
	FeatureReadOnly    Features = 1 << 5
	FeatureFlush       Features = 1 << 9
	FeatureConfigWCE   Features = 1 << 11
	FeatureMultiQueue  Features = 1 << 12
	FeatureDiscard     Features = 1 << 13
	FeatureWriteZeroes Features = 1 << 14
	FeatureIndirect    Features = 1 << 28
	FeatureEventIdx    Features = 1 << 29
	FeatureProtocol    Features = 1 << 30
	FeatureVersion1    Features = 1 << 32

	knownFeatures = FeatureReadOnly | FeatureFlush | FeatureConfigWCE | FeatureMultiQueue | FeatureDiscard |
		FeatureWriteZeroes | FeatureIndirect | FeatureEventIdx | FeatureProtocol | FeatureVersion1
)

const (
	protocolChannel  = 1 << 5
	protocolInflight = 1 << 12
	// knownProtocol adds MQ, LOG_SHMFD, REPLY_ACK, CONFIG and CONFIGURE_MEM_SLOTS.
	knownProtocol = protocolChannel | protocolInflight | 1<<0 | 1<<1 | 1<<3 | 1<<9 | 1<<15
)

const (
	// controlBase is the address of a region, apart from RAM, that holds a
	// disk's rings, headers and indirect tables.
	controlBase = 1 << 40
	// privateRAM is the memory of a disk that was given none.
	privateRAM = 64 << 20
	// redialEvery paces the attempts to reconnect.
	redialEvery = 2 * time.Millisecond
)

// Options configure a Disk. The zero value is a Linux guest with one vCPU.
type Options struct {
	RAM       *RAM // default: 64 MiB that the disk owns
	Queues    int  // default 1
	QueueSize int  // default 128
	// InflightQueueSize is the size that the inflight area is asked for; default
	// QueueSize. QEMU 10.0 asks for 128, and runs rings of 1,024.
	InflightQueueSize int
	Decline           Features
	// FirstIndex is where the rings' 16-bit indexes start.
	FirstIndex uint16
	// MemorySlots adds regions one by one instead of sending a table.
	MemorySlots bool
	// Split, if set, frames requests: it returns how many of the next n bytes
	// go into one descriptor.
	Split func(n int) int
	// Reconnect makes a lost connection a pause, as QEMU's option does.
	Reconnect bool
	// Stopped leaves the rings to Resume, as the target of a migration does.
	Stopped bool
	// CloudHypervisor starts rings at their available index, pauses by disabling
	// them and no more, and insists on rust-vmm's reply to SET_LOG_BASE.
	CloudHypervisor bool
	// Untracked does without an inflight area.
	Untracked bool
	// Poll is how long to poll for a completion before sleeping.
	Poll time.Duration
}

// A Disk is a running virtio-blk device. Each of its queues may be used by a
// goroutine of its own; its blocking methods use the first.
type Disk struct {
	RAM      *RAM
	Control  *RAM // rings, headers and indirect tables
	Queues   []*Queue
	Features Features // as negotiated on the first connection

	socket      string
	options     Options
	bounce      Buffer
	protocol    uint64 // as offered
	log         *Log   // nil unless logging
	knowsConfig bool
	disabled    bool // the rings are set up, and wait only to be enabled

	mu         sync.RWMutex // held for writing while the connection is replaced
	conn       *Conn
	gaveUp     error    // why redial failed
	channel    net.Conn // from the back end
	inflight   []byte   // the payload that describes inflightFD; nil before there is one
	inflightFD int
}

// Connect starts a disk on the back end that listens at socket.
func Connect(socket string, o Options) (*Disk, error) {
	o.Queues, o.QueueSize = cmp.Or(o.Queues, 1), cmp.Or(o.QueueSize, 128)
	d := &Disk{RAM: o.RAM, socket: socket, options: o}
	err := d.allocate()
	if err == nil {
		err = d.connect()
	}
	if err != nil {
		d.Close()
		return nil, fmt.Errorf("frontend: connect to %s: %w", socket, err)
	}
	return d, nil
}

func (d *Disk) allocate() (err error) {
	if d.RAM == nil {
		if d.RAM, err = NewRAM(privateRAM); err != nil {
			return err
		}
	}
	if d.Control, err = newRAM(controlBase, d.options.Queues*queueBytes(d.options.QueueSize)); err != nil {
		return err
	}
	for i := range d.options.Queues {
		q, err := newQueue(d, i)
		if err != nil {
			return err
		}
		d.Queues = append(d.Queues, q)
	}
	return nil
}

func (d *Disk) connect() error {
	c, err := Dial(d.socket)
	if err != nil {
		return err
	}
	d.conn, d.disabled = c, false
	offered, err := c.getU64(GetFeatures)
	if err != nil {
		return err
	}
	if d.Features == 0 {
		d.Features = Features(offered) & knownFeatures &^ d.options.Decline
	}
	if d.protocol, err = c.getU64(GetProtocolFeatures); err != nil {
		return err
	}
	if d.options.Untracked {
		d.protocol &^= protocolInflight
	}
	if err := c.Send(Encode(SetProtocolFeatures, FlagVersion, Pack(d.protocol&knownProtocol))); err != nil {
		return err
	}
	if err := c.Set(SetOwner, nil); err != nil {
		return err
	}
	if d.protocol&protocolChannel != 0 {
		if err := d.openChannel(); err != nil {
			return err
		}
	}
	if !d.knowsConfig {
		// Like QEMU, read the configuration at first but not on reconnecting.
		if _, err := d.Config(0, ConfigWriteback+1); err != nil {
			return err
		}
		d.knowsConfig = true
	}
	if d.options.Stopped {
		return nil
	}
	return d.Resume()
}

func (d *Disk) openChannel() error {
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socketpair", err)
	}
	defer unix.Close(pair[1])
	ours := os.NewFile(uintptr(pair[0]), "back-end channel")
	defer ours.Close()
	if d.channel, err = net.FileConn(ours); err != nil {
		return err
	}
	return d.conn.Set(SetBackendChannel, nil, pair[1])
}

func (d *Disk) shareInflight() error {
	if d.inflight == nil {
		shape := Pack(uint64(0), uint64(0), uint16(len(d.Queues)), uint16(cmp.Or(d.options.InflightQueueSize, d.options.QueueSize)), uint32(0))
		reply, fds, err := d.conn.exchange(GetInflight, FlagVersion, shape)
		if err != nil {
			return err
		}
		if len(fds) != 1 {
			return errors.New("the inflight area came without a descriptor")
		}
		d.inflight, d.inflightFD = reply, fds[0]
	}
	return d.conn.Set(SetInflight, d.inflight, d.inflightFD)
}

// InflightFD returns the file of the inflight area, which the disk keeps open.
func (d *Disk) InflightFD() int { return d.inflightFD }

// Regions returns the memory table, with the control region last.
func (d *Disk) Regions() []Region { return append(d.RAM.Regions(), d.Control.split(1)...) }

func (d *Disk) shareMemory() error {
	if !d.options.MemorySlots {
		return d.conn.SetMemory(d.Regions()...)
	}
	for _, r := range d.Regions() {
		if err := d.conn.AddRegion(r); err != nil {
			return err
		}
	}
	return nil
}

// Conn returns the current connection.
func (d *Disk) Conn() *Conn {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.conn
}

// Reconnect hangs up and connects again, once, keeping rings and requests.
func (d *Disk) Reconnect() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hangUp()
	return d.connect()
}

// MoveTo is Reconnect to another back end.
func (d *Disk) MoveTo(socket string) error {
	d.socket = socket
	return d.Reconnect()
}

// redial replaces the lost connection, unless another queue already has.
func (d *Disk) redial(lost *Conn) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.conn != lost || d.gaveUp != nil {
		return d.gaveUp
	}
	for deadline := time.Now().Add(hangTimeout); ; time.Sleep(redialEvery) {
		d.hangUp()
		if err := d.connect(); err == nil || time.Now().After(deadline) {
			d.gaveUp = err
			return err
		}
	}
}

func (d *Disk) hangUp() {
	if d.conn != nil {
		d.conn.Close()
	}
	if d.channel != nil {
		d.channel.Close()
	}
}

// Close hangs up and frees all but the RAM that was passed in.
func (d *Disk) Close() {
	d.hangUp()
	for _, q := range d.Queues {
		q.close()
	}
	if d.inflight != nil {
		_ = unix.Close(d.inflightFD)
	}
	if d.Control != nil {
		d.Control.Close()
	}
	if d.RAM != d.options.RAM {
		d.RAM.Close()
	}
	d.Queues, d.inflight, d.Control, d.RAM = nil, nil, nil, d.options.RAM
}

// ConfigWriteback is the offset of the cache mode in the configuration space.
const ConfigWriteback = 32

// Config reads n bytes of the configuration space.
func (d *Disk) Config(offset, n int) ([]byte, error) {
	reply, err := d.conn.Get(GetConfig, Pack(uint32(offset), uint32(n), uint32(0), make([]byte, n)))
	if err != nil {
		return nil, err
	}
	return reply[12:], nil
}

// Size returns the disk's capacity in bytes.
func (d *Disk) Size() (int64, error) {
	p, err := d.Config(0, 8)
	if err != nil {
		return 0, err
	}
	return int64(le.Uint64(p)) * SectorSize, nil
}

// SetWriteback sets the cache mode.
func (d *Disk) SetWriteback(on bool) error {
	return d.conn.Set(SetConfig, Pack(uint32(ConfigWriteback), uint32(1), uint32(0), on))
}

// AwaitConfigChange waits for the back end to announce a new configuration.
func (d *Disk) AwaitConfigChange() error {
	const configChange = 2
	header := make([]byte, headerSize)
	if err := d.channel.SetReadDeadline(time.Now().Add(hangTimeout)); err != nil {
		return err
	}
	if _, err := io.ReadFull(d.channel, header); err != nil {
		return err
	}
	if le.Uint32(header) != configChange {
		return fmt.Errorf("the back end sent the message %x", header)
	}
	return nil
}

// SetPoll changes Options.Poll, while no queue waits.
func (d *Disk) SetPoll(poll time.Duration) { d.options.Poll = poll }
