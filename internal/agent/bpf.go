package agent

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// The agent's one eBPF program is a dozen instructions that depend on the
// running kernel's record layout. Assembling it here needs no compiler and no
// BTF; a loader library would double the size of the binary.

type register uint8

const (
	r0    register = 0 // results
	r1    register = 1 // the tracepoint's record on entry; r1 to r4 are arguments
	r2    register = 2
	r3    register = 3
	r4    register = 4
	stack register = 10
)

// helperRingbufOutput is the number of bpf_ringbuf_output.
const helperRingbufOutput = 130

// accessWidth maps a size in bytes to its bits in a load or store.
var accessWidth = map[int16]uint8{1: unix.BPF_B, 2: unix.BPF_H, 4: unix.BPF_W, 8: unix.BPF_DW}

// instruction is struct bpf_insn.
type instruction struct {
	opcode    uint8
	registers uint8
	offset    int16
	immediate int32
}

func encode(opcode uint8, dst, src register, offset int16, immediate int32) instruction {
	return instruction{opcode, uint8(src<<4 | dst), offset, immediate}
}

// assemble returns the program for t, which in C would be
//
//	struct record r = { .kind = KIND, .pfn = ctx->pfn, ... };
//	bpf_ringbuf_output(ring, &r, sizeof r, 0);
//	return 1;
//
// Returning 1 passes the event on to anyone else who traces it.
func assemble(t tracepoint, ring int) []instruction {
	const (
		storeConstant = unix.BPF_ST | unix.BPF_MEM
		store         = unix.BPF_STX | unix.BPF_MEM
		load          = unix.BPF_LDX | unix.BPF_MEM
		set           = unix.BPF_ALU64 | unix.BPF_MOV
		record        = -recordSize // on the stack
	)
	var program []instruction
	for at := int16(record); at < 0; at += 8 {
		program = append(program, encode(storeConstant|unix.BPF_DW, stack, 0, at, 0))
	}
	for _, c := range t.copies {
		width := accessWidth[c.from.size]
		program = append(program,
			encode(load|width, r2, r1, c.from.offset, 0),
			encode(store|width, stack, r2, record+c.to, 0))
	}
	return append(program,
		encode(storeConstant|unix.BPF_B, stack, 0, record+recordKind, int32(t.kind)),
		encode(unix.BPF_LD|unix.BPF_IMM|unix.BPF_DW, r1, unix.BPF_PSEUDO_MAP_FD, 0, int32(ring)),
		instruction{}, // the upper half of that constant
		encode(set|unix.BPF_X, r2, stack, 0, 0),
		encode(unix.BPF_ALU64|unix.BPF_ADD, r2, 0, 0, record),
		encode(set, r3, 0, 0, recordSize),
		encode(set, r4, 0, 0, 0),
		encode(unix.BPF_JMP|unix.BPF_CALL, 0, 0, 0, helperRingbufOutput),
		encode(set, r0, 0, 0, 1),
		encode(unix.BPF_JMP|unix.BPF_EXIT, 0, 0, 0, 0))
}

func createRingMap(size uint32) (int, error) {
	attr := struct{ mapType, keySize, valueSize, maxEntries uint32 }{
		mapType: unix.BPF_MAP_TYPE_RINGBUF, maxEntries: size,
	}
	return bpf(unix.BPF_MAP_CREATE, unsafe.Pointer(&attr), unsafe.Sizeof(attr))
}

func loadProgram(program []instruction) (int, error) {
	attr := struct {
		programType, length   uint32
		instructions, license unsafe.Pointer
		_                     [24]byte // verifier log, kernel version and flags
		name                  [unix.BPF_OBJ_NAME_LEN]byte
	}{
		programType:  unix.BPF_PROG_TYPE_TRACEPOINT,
		length:       uint32(len(program)),
		instructions: unsafe.Pointer(&program[0]),
		license:      unsafe.Pointer(new(byte)), // the one helper is open to any license
	}
	copy(attr.name[:], "vhost_dedup")
	return bpf(unix.BPF_PROG_LOAD, unsafe.Pointer(&attr), unsafe.Sizeof(attr))
}

func bpf(command uintptr, attr unsafe.Pointer, size uintptr) (int, error) {
	for {
		fd, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(attr), size)
		switch errno {
		case 0:
			return int(fd), nil
		case unix.EAGAIN, unix.EINTR: // a signal interrupted the verifier
		default:
			return 0, errno
		}
	}
}
