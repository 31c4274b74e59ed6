// Package blk is a virtio block device over an asynchronous [Backend].
//
// It checks everything that a driver sends, so a backend sees only aligned
// ranges inside the disk whose buffers lie in guest memory.
package blk

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"sync/atomic"

	"go.uber.org/zap"

	"vhost-dedup/internal/base/ratelog"
	"vhost-dedup/virtio"
)

// SectorSize is the unit of every offset and length, whatever size of sector
// the guest is shown.
const SectorSize = 512

const (
	featureSegMax      virtio.Features = 1 << 2
	featureReadOnly    virtio.Features = 1 << 5
	featureBlockSize   virtio.Features = 1 << 6
	featureFlush       virtio.Features = 1 << 9
	featureTopology    virtio.Features = 1 << 10
	featureConfigWCE   virtio.Features = 1 << 11
	featureMultiQueue  virtio.Features = 1 << 12
	featureDiscard     virtio.Features = 1 << 13
	featureWriteZeroes virtio.Features = 1 << 14
)

// Offsets in the configuration space (specification 5.2.4).
const (
	configCapacity         = 0
	configSegMax           = 12
	configBlockSize        = 20
	configPhysicalExponent = 24
	configMinIOSize        = 26
	configWriteback        = 32
	configNumQueues        = 34
	configDiscardSectors   = 36
	configDiscardRanges    = 40
	configDiscardAlignment = 44
	configZeroesSectors    = 48
	configZeroesRanges     = 52
	configZeroesMayUnmap   = 56
	configSize             = 60
)

const (
	// numQueues is the most that vhost-user can name. QEMU wants one per vCPU.
	numQueues = 256
	// segMax leaves room for header and status in a default ring of 128.
	segMax = 126
	// physicalSize is what the guest is told is the efficient unit.
	physicalSize = 4096
	serialSize   = 20
)

// Options describe a disk.
type Options struct {
	Size     int64  // in bytes, a multiple of SectorSize
	Serial   string // the guest sees its first 20 bytes
	ReadOnly bool
	// SectorSize is the logical sector that the guest is shown: 512, the
	// default, or 4096, from which SeaBIOS cannot boot. Size is a multiple of it.
	SectorSize int64
	// DiscardGranularity is the unit, in bytes, that the guest is asked to
	// discard in: a power of two from 4096, the default.
	DiscardGranularity int64
	// WriteThrough is the cache mode that the guest last chose.
	WriteThrough bool
	// SaveWriteThrough, if set, persists a new choice. A front end does not
	// repeat it when it reconnects, and the guest has stopped flushing.
	SaveWriteThrough func(bool) error
	// Log, if set, receives the guest's mistakes, rate-limited.
	Log *zap.Logger
}

// A Disk is the state that outlives connections. It is safe for concurrent use.
type Disk struct {
	serial           [serialSize]byte
	readOnly         bool
	sectorSize       int64
	saveWriteThrough func(bool) error
	log              *zap.Logger

	size               atomic.Int64
	discardGranularity atomic.Int64
	writeThrough       atomic.Bool
}

// NewDisk returns a disk, ready to make devices.
func NewDisk(o Options) *Disk {
	d := &Disk{
		readOnly: o.ReadOnly, sectorSize: cmp.Or(o.SectorSize, SectorSize),
		saveWriteThrough: o.SaveWriteThrough, log: ratelog.New(o.Log),
	}
	d.SetDiscardGranularity(o.DiscardGranularity)
	copy(d.serial[:], o.Serial)
	d.size.Store(o.Size)
	d.writeThrough.Store(o.WriteThrough)
	return d
}

// Resize sets the size that later requests are checked against. The caller
// then has the transport announce the changed configuration.
func (d *Disk) Resize(size int64) { d.size.Store(size) }

// SetDiscardGranularity changes Options.DiscardGranularity. Drivers read it
// only when they start.
func (d *Disk) SetDiscardGranularity(bytes int64) {
	d.discardGranularity.Store(cmp.Or(bytes, physicalSize))
}

func (d *Disk) features() virtio.Features {
	f := featureSegMax | featureBlockSize | featureFlush | featureTopology | featureConfigWCE | featureMultiQueue
	if d.readOnly {
		return f | featureReadOnly
	}
	return f | featureDiscard | featureWriteZeroes
}

func (d *Disk) config() []byte {
	c, le := make([]byte, configSize), binary.LittleEndian
	le.PutUint64(c[configCapacity:], uint64(d.size.Load()/SectorSize))
	le.PutUint32(c[configSegMax:], segMax)
	le.PutUint32(c[configBlockSize:], uint32(d.sectorSize))
	// The topology counts logical sectors, and all else counts SectorSize.
	perPhysical := uint16(max(physicalSize/d.sectorSize, 1))
	c[configPhysicalExponent] = byte(bits.TrailingZeros16(perPhysical))
	le.PutUint16(c[configMinIOSize:], perPhysical)
	if !d.writeThrough.Load() {
		c[configWriteback] = 1
	}
	le.PutUint16(c[configNumQueues:], numQueues)
	le.PutUint32(c[configDiscardSectors:], MaxRequestBytes/SectorSize)
	le.PutUint32(c[configDiscardRanges:], 1)
	le.PutUint32(c[configDiscardAlignment:], uint32(d.discardGranularity.Load()/SectorSize))
	le.PutUint32(c[configZeroesSectors:], MaxRequestBytes/SectorSize)
	le.PutUint32(c[configZeroesRanges:], 1)
	c[configZeroesMayUnmap] = 1
	return c
}

// WriteThrough reports the cache mode.
func (d *Disk) WriteThrough() bool { return d.writeThrough.Load() }

// SetWriteThrough sets the cache mode as a guest would, and saves a change.
func (d *Disk) SetWriteThrough(on bool) error {
	if d.writeThrough.Swap(on) == on || d.saveWriteThrough == nil {
		return nil
	}
	return d.saveWriteThrough(on)
}
