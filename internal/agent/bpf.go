package agent

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
)

// The agent's one eBPF program is a dozen instructions that depend on the
// running kernel's record layout. Assembling it here needs no compiler and no BTF.

// objectName is what bpftool shows for the ring and the programs.
const objectName = "vhost_dedup"

// accessWidth maps a size in bytes to that of a load or store.
var accessWidth = map[int16]asm.Size{1: asm.Byte, 2: asm.Half, 4: asm.Word, 8: asm.DWord}

// assemble returns the program for t, which in C would be
//
//	struct record r = { .kind = KIND, .pfn = ctx->pfn, ... };
//	bpf_ringbuf_output(ring, &r, sizeof r, 0);
//	return 1;
//
// Returning 1 passes the event on to anyone else who traces it.
func assemble(t tracepoint, ring *ebpf.Map) asm.Instructions {
	const (
		ctx, scratch = asm.R1, asm.R2
		record       = -recordSize // on the stack
	)
	program := asm.Instructions{asm.Mov.Imm(scratch, 0)}
	for at := int16(record); at < 0; at += 8 {
		program = append(program, asm.StoreMem(asm.RFP, at, scratch, asm.DWord))
	}
	for _, c := range t.copies {
		width := accessWidth[c.from.size]
		program = append(program,
			asm.LoadMem(scratch, ctx, c.from.offset, width),
			asm.StoreMem(asm.RFP, record+c.to, scratch, width))
	}
	return append(program,
		asm.StoreImm(asm.RFP, record+recordKind, int64(t.kind), asm.Byte),
		asm.LoadMapPtr(asm.R1, ring.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, record),
		asm.Mov.Imm(asm.R3, recordSize),
		asm.Mov.Imm(asm.R4, 0),
		asm.FnRingbufOutput.Call(),
		asm.Mov.Imm(asm.R0, 1),
		asm.Return())
}

// loadProgram declares no license: the one helper is open to any.
func loadProgram(t tracepoint, ring *ebpf.Map) (*ebpf.Program, error) {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: objectName, Type: ebpf.TracePoint, Instructions: assemble(t, ring)})
	if refusal, ok := errors.AsType[*ebpf.VerifierError](err); ok && len(refusal.Log) > 0 {
		return nil, fmt.Errorf("%w; the verifier's log is %q", refusal.Cause, refusal.Log)
	}
	return program, err
}
