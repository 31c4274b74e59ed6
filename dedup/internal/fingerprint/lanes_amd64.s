#include "textflag.h"

// The specification's initial mul0 and mul1, and its "zipper merge" of bytes.
DATA constants<>+0(SB)/8, $0xdbe6d5d5fe4cce2f
DATA constants<>+8(SB)/8, $0xa4093822299f31d0
DATA constants<>+16(SB)/8, $0x13198a2e03707344
DATA constants<>+24(SB)/8, $0x243f6a8885a308d3
DATA constants<>+32(SB)/8, $0x3bd39e10cb0ef593
DATA constants<>+40(SB)/8, $0xc0acf169b5f18a8c
DATA constants<>+48(SB)/8, $0xbe5466cf34e90c6c
DATA constants<>+56(SB)/8, $0x452821e638d01377
DATA constants<>+64(SB)/8, $0x000f010e05020c03
DATA constants<>+72(SB)/8, $0x070806090d0a040b
GLOBL constants<>(SB), RODATA|NOPTR, $80

// Each lane keeps v0, v1, mul0 and mul1 in four registers.
#define ZIPPER Y12
#define T Y13
#define U Y14

#define START(v0, v1, mul0, mul1) \
	VMOVDQU constants<>+0(SB), mul0  \
	VMOVDQU constants<>+32(SB), mul1 \
	VPXOR   T, mul0, v0              \
	VPXOR   U, mul1, v1

#define ABSORB(packet, v0, v1, mul0, mul1) \
	VPADDQ   packet, mul0, T \
	VPADDQ   T, v1, v1       \
	VPSRLQ   $32, v0, T      \
	VPMULUDQ T, v1, T        \
	VPXOR    T, mul0, mul0   \
	VPADDQ   mul1, v0, v0    \
	VPSRLQ   $32, v1, T      \
	VPMULUDQ T, v0, T        \
	VPXOR    T, mul1, mul1   \
	VPSHUFB  ZIPPER, v1, T   \
	VPADDQ   T, v0, v0       \
	VPSHUFB  ZIPPER, v0, T   \
	VPADDQ   T, v1, v1

// STIR absorbs v0, with its halves and those of each word exchanged.
#define STIR(v0, v1, mul0, mul1) \
	VPERMQ  $0x4e, v0, U \
	VPSHUFD $0xb1, U, U  \
	ABSORB(U, v0, v1, mul0, mul1)

// FINISH adds the low half of v0 + mul0 to the high half of v1 + mul1.
#define FINISH(sum, v0, v1, mul0, mul1) \
	VPADDQ       mul0, v0, T   \
	VPADDQ       mul1, v1, U   \
	VEXTRACTI128 $1, U, X14    \
	VPADDQ       X13, X14, X14 \
	VMOVDQU      X14, sum

// func hashLanes(fps *[3][16]byte, blocks *[3]*[4096]byte, key *Key)
TEXT ·hashLanes(SB), NOSPLIT, $0-24
	MOVQ blocks+8(FP), SI
	MOVQ 0(SI), R8
	MOVQ 8(SI), R9
	MOVQ 16(SI), R10
	MOVQ key+16(FP), SI

	VBROADCASTI128 constants<>+64(SB), ZIPPER
	VMOVDQU        (SI), T
	VPSHUFD        $0xb1, T, U
	START(Y0, Y1, Y2, Y3)
	START(Y4, Y5, Y6, Y7)
	START(Y8, Y9, Y10, Y11)

	XORQ CX, CX

packet:
	ABSORB((R8)(CX*1), Y0, Y1, Y2, Y3)
	ABSORB((R9)(CX*1), Y4, Y5, Y6, Y7)
	ABSORB((R10)(CX*1), Y8, Y9, Y10, Y11)
	ADDQ $32, CX
	CMPQ CX, $4096
	JNE  packet

	MOVQ $6, CX

stir:
	STIR(Y0, Y1, Y2, Y3)
	STIR(Y4, Y5, Y6, Y7)
	STIR(Y8, Y9, Y10, Y11)
	DECQ CX
	JNZ  stir

	MOVQ fps+0(FP), DI
	FINISH(0(DI), Y0, Y1, Y2, Y3)
	FINISH(16(DI), Y4, Y5, Y6, Y7)
	FINISH(32(DI), Y8, Y9, Y10, Y11)
	VZEROUPPER
	RET
