package diskimage

import (
	"encoding/binary"

	"vhost-dedup/internal/base/fault"
)

const (
	vhdCookie      = "conectix"
	vhdFooterBytes = 512
)

type vhdType uint32

const (
	vhdFixed        vhdType = 2
	vhdDynamic      vhdType = 3
	vhdDifferencing vhdType = 4
)

// vhdFooter ends every VHD. All but fixed ones also begin with a copy of it.
type vhdFooter struct {
	Cookie      [8]byte
	_           [40]byte
	CurrentSize int64
	_           uint32 // the geometry, which can only approximate the size
	Type        vhdType
	Checksum    uint32
}

// vhdTrailer returns the footer at the end of the file, if there is one. Virtual
// PC before 2004 left out its last byte.
func (s sample) vhdTrailer() []byte {
	for _, length := range []int{vhdFooterBytes, vhdFooterBytes - 1} {
		if s.has(signature{-length, vhdCookie}) {
			return s.tail[len(s.tail)-length:]
		}
	}
	return nil
}

func parseVHDFooter(data []byte) (footer vhdFooter, err error) {
	n, err := binary.Decode(data, binary.BigEndian, &footer)
	if err != nil || string(footer.Cookie[:]) != vhdCookie {
		return footer, fault.Damaged.Errorf("it is truncated or not vhd: it has no footer; copy it again, or name its format with --format")
	}
	var sum uint32
	for i, b := range data {
		if i < n-4 || i >= n { // all but the checksum itself
			sum += uint32(b)
		}
	}
	if ^sum != footer.Checksum {
		return footer, fault.Damaged.Errorf("it is truncated or damaged: its VHD footer fails its checksum; copy it again, %s", orTakeRaw)
	}
	return footer, nil
}

// isFixedVHD must be asked before the head is believed: a fixed VHD begins with
// whatever its guest wrote.
func (s sample) isFixedVHD() bool {
	footer, err := parseVHDFooter(s.vhdTrailer())
	return err == nil && footer.Type == vhdFixed
}

// vhdFooter returns the footer of a VHD that holds a whole disk. QEMU looks at
// none of this: it reads a differencing disk as if its parent were all zeros.
func (s sample) vhdFooter() (vhdFooter, error) {
	trailer := s.vhdTrailer()
	footer, err := parseVHDFooter(trailer)
	hasCopy := s.has(signature{0, vhdCookie})
	if err != nil && hasCopy {
		footer, err = parseVHDFooter(s.head[:min(len(s.head), vhdFooterBytes)])
	}
	switch held := s.length - int64(len(trailer)); {
	case err != nil:
	case footer.Type == vhdDifferencing:
		err = needsParent(VHD, `Hyper-V's Convert-VHD or "VBoxManage clonemedium"`)
	case footer.Type == vhdFixed && footer.CurrentSize != held:
		err = fault.Damaged.Errorf("it is truncated or damaged: its VHD footer counts %d bytes, and follows %d; copy it again, %s", footer.CurrentSize, held, orTakeRaw)
	case footer.Type != vhdFixed && (footer.Type != vhdDynamic || !hasCopy):
		err = fault.Damaged.Errorf("it is damaged: it ends like a VHD of type %d, and does not begin like one; copy it again, %s", footer.Type, orTakeRaw)
	}
	return footer, err
}
