package vhostuser

import (
	"fmt"

	"go.uber.org/zap"

	"vhost-dedup/virtio"
)

const (
	// featureProtocol is the virtio feature bit that vhost-user takes for
	// itself, to say that protocol features exist.
	featureProtocol virtio.Features = 1 << 30
	// featureLogAll is another. The front end sets it while it wants a dirty log.
	featureLogAll virtio.Features = 1 << 26

	transportFeatures = virtio.FeatureIndirect | virtio.FeatureEventIdx | virtio.FeatureVersion1 | featureProtocol | featureLogAll
)

const (
	protocolMultiQueue     = 1 << 0
	protocolLogFile        = 1 << 1
	protocolReplyAck       = 1 << 3
	protocolBackendChannel = 1 << 5
	protocolConfig         = 1 << 9
	protocolInflight       = 1 << 12
	protocolMemorySlots    = 1 << 15

	protocolFeatures = protocolMultiQueue | protocolLogFile | protocolReplyAck | protocolBackendChannel |
		protocolConfig | protocolInflight | protocolMemorySlots
)

// A handler carries out one type of request. Those with an answer of their
// own have get; the others have set, and are acknowledged on demand.
type handler struct {
	name    string
	minSize int // of the payload
	get     func(*session, *message) (*message, error)
	set     func(*session, *message) error
}

var handlers = map[request]handler{
	1:  {name: "GET_FEATURES", get: (*session).getFeatures},
	2:  {name: "SET_FEATURES", minSize: 8, set: (*session).setFeatures},
	3:  {name: "SET_OWNER", set: func(*session, *message) error { return nil }},
	4:  {name: "RESET_OWNER", set: (*session).resetOwner},
	5:  {name: "SET_MEM_TABLE", minSize: regionsStart, set: (*session).setMemoryTable},
	6:  {name: "SET_LOG_BASE", minSize: 16, get: (*session).setLogBase},
	7:  {name: "SET_LOG_FD", set: func(*session, *message) error { return nil }},
	8:  {name: "SET_VRING_NUM", minSize: 8, set: (*session).setRingSize},
	9:  {name: "SET_VRING_ADDR", minSize: 40, set: (*session).setRingAddresses},
	10: {name: "SET_VRING_BASE", minSize: 8, set: (*session).setRingBase},
	11: {name: "GET_VRING_BASE", minSize: 8, get: (*session).getRingBase},
	12: {name: "SET_VRING_KICK", minSize: 8, set: (*session).setRingKick},
	13: {name: "SET_VRING_CALL", minSize: 8, set: (*session).setRingCall},
	14: {name: "SET_VRING_ERR", minSize: 8, set: func(*session, *message) error { return nil }},
	15: {name: "GET_PROTOCOL_FEATURES", get: constant(protocolFeatures)},
	16: {name: "SET_PROTOCOL_FEATURES", minSize: 8, set: (*session).setProtocolFeatures},
	17: {name: "GET_QUEUE_NUM", get: (*session).getQueueCount},
	18: {name: "SET_VRING_ENABLE", minSize: 8, set: (*session).setRingEnabled},
	21: {name: "SET_BACKEND_REQ_FD", set: (*session).setBackendChannel},
	24: {name: "GET_CONFIG", minSize: configHeaderSize, get: (*session).getConfig},
	25: {name: "SET_CONFIG", minSize: configHeaderSize, set: (*session).setConfig},
	31: {name: "GET_INFLIGHT_FD", minSize: inflightSize, get: (*session).getInflight},
	32: {name: "SET_INFLIGHT_FD", minSize: inflightSize, set: (*session).setInflight},
	36: {name: "GET_MAX_MEM_SLOTS", get: constant(virtio.MaxRegions)},
	37: {name: "ADD_MEM_REG", minSize: regionsStart + regionSize, set: (*session).addRegion},
	38: {name: "REM_MEM_REG", minSize: regionsStart + regionSize, set: (*session).removeRegion},
}

func constant(v uint64) func(*session, *message) (*message, error) {
	return func(_ *session, m *message) (*message, error) { return m.replyU64(v), nil }
}

// A session is what a front end has set up. Only the first loop touches it.
type session struct {
	loop    *loop
	device  virtio.Device
	channel *backendChannel
	notify  func(Event) error
	log     *zap.Logger

	negotiated bool // protocol features were set
	features   virtio.Features
	memory     *virtio.Memory // nil until the first table
	regions    []region
	inflight   *virtio.Inflight
	dirtyLog   *virtio.DirtyLog // nil until the front end names one
	rings      []ring
	// settling is set while the memory table may be half rebuilt.
	settling bool
	// started is set from Starting to Drained.
	started, everStarted bool
	madeInflight         bool // the front end came without an area

	helpers           []*loop // beside the first
	reviews, nextDeal int
	trial             trial

	quirks
	warnedUnshared bool
}

func newSession(l *loop, channel *backendChannel, notify func(Event) error, log *zap.Logger) *session {
	s := &session{loop: l, device: l.device, channel: channel, notify: notify, log: log, rings: make([]ring, l.device.NumQueues())}
	for i := range s.rings {
		s.rings[i].index = i
	}
	l.firstRingKicked, l.worked = s.countBlindKicks, s.noteWork
	l.setAlarm(alarmSilent, silenceTime, s.warnOfSilence)
	return s
}

// handle carries out m and returns the answer, if one is due. An error ends
// the connection, after that answer.
func (s *session) handle(m *message) (answer *message, err error) {
	s.loop.clearAlarm(alarmSilent)
	s.gather()
	h, known := handlers[m.request]
	switch {
	case !known:
		return nil, fmt.Errorf("request %d is not supported", m.request)
	case len(m.payload) < h.minSize:
		err = fmt.Errorf("payload has %d bytes, not %d", len(m.payload), h.minSize)
	case h.get != nil:
		answer, err = h.get(s, m)
	default:
		err = h.set(s, m)
	}
	if err != nil {
		err = fmt.Errorf("%s: %w", h.name, err)
	} else {
		err = s.startRings()
	}

	if h.set != nil && m.flags&flagNeedReply != 0 {
		if err != nil {
			return m.replyU64(1), err
		}
		return m.replyU64(0), nil
	}
	return answer, err
}

// close drains the device, frees everything, and returns where the rings were.
func (s *session) close() Point {
	s.gather()
	s.stopRings()
	at := s.lastPoint()
	s.device.Close()
	for i := range s.rings {
		s.loop.setKick(&s.rings[i], nil)
		s.loop.setCall(&s.rings[i], nil)
	}
	if s.memory != nil {
		s.memory.Release()
	}
	if s.inflight != nil {
		s.inflight.Close()
	}
	s.replaceLog(nil)
	return at
}

func (s *session) getFeatures(m *message) (*message, error) {
	return m.replyU64(uint64(s.device.Features() | transportFeatures)), nil
}

func (s *session) setFeatures(m *message) error {
	s.stopRings()
	wasLogging := s.isLogging()
	// QEMU passes on bits that it implements itself, so extras are no error.
	s.features = virtio.Features(m.u64(0)) & (s.device.Features() | transportFeatures)
	s.device.SetFeatures(s.features &^ (featureProtocol | featureLogAll))
	if s.features&featureProtocol == 0 {
		for i := range s.rings {
			s.rings[i].enabled = true
		}
	}
	if s.isLogging() != wasLogging {
		return s.loggingChanged()
	}
	return nil
}

func (s *session) setProtocolFeatures(m *message) error {
	if extra := m.u64(0) &^ protocolFeatures; extra != 0 {
		return fmt.Errorf("bits %#x were not offered", extra)
	}
	s.negotiated = true
	return nil
}

func (s *session) resetOwner(*message) error {
	s.stopRings()
	for i := range s.rings {
		s.loop.setKick(&s.rings[i], nil)
		s.rings[i].enabled = false
	}
	return s.noteStop()
}

func (s *session) getQueueCount(m *message) (*message, error) {
	return m.replyU64(uint64(len(s.rings))), nil
}

func (s *session) setBackendChannel(m *message) error {
	files, err := m.takeFiles(1)
	if err == nil {
		s.channel.set(files[0])
	}
	return err
}

// A configuration message holds offset u32, size u32, flags u32 and the bytes.
const (
	configHeaderSize = 12
	maxConfigSize    = 256
)

func configRange(m *message) (offset int, data []byte, err error) {
	offset, data = int(m.u32(0)), m.payload[configHeaderSize:]
	if offset == maxConfigSize {
		offset = 0 // as Cloud Hypervisor spelled it, up to version 50
	}
	if int(m.u32(4)) != len(data) || offset+len(data) > maxConfigSize {
		return 0, nil, fmt.Errorf("%d bytes at offset %d fit neither the message nor the configuration space", m.u32(4), offset)
	}
	return offset, data, nil
}

func (s *session) getConfig(m *message) (*message, error) {
	offset, data, err := configRange(m)
	if err != nil {
		return nil, err
	}
	if offset == 0 {
		s.channel.configRead()
	}
	var space [maxConfigSize]byte
	copy(space[:], s.device.Config())
	copy(data, space[offset:])
	return m.reply(m.payload), nil
}

func (s *session) setConfig(m *message) error {
	offset, data, err := configRange(m)
	if err != nil {
		return err
	}
	if !s.started {
		if err := s.notify(s.event(Configuring)); err != nil {
			return err
		}
	}
	return s.device.WriteConfig(data, offset)
}
