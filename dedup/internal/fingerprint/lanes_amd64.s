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

// A lane keeps v0, v1, mul0 and mul1 in four registers of 256 bits, and two lanes share four
// of 512. Each function defines XOR, ZIPPER and the scratch registers T and U for its width.

#define ABSORB(packet, v0, v1, mul0, mul1) \
	VPADDQ   packet, mul0, T \
	VPADDQ   T, v1, v1       \
	VPSRLQ   $32, v0, T      \
	VPMULUDQ T, v1, T        \
	XOR      T, mul0, mul0   \
	VPADDQ   mul1, v0, v0    \
	VPSRLQ   $32, v1, T      \
	VPMULUDQ T, v0, T        \
	XOR      T, mul1, mul1   \
	VPSHUFB  ZIPPER, v1, T   \
	VPADDQ   T, v0, v0       \
	VPSHUFB  ZIPPER, v0, T   \
	VPADDQ   T, v1, v1

// START has the key in T, and in U with the halves of each word exchanged.
#define START(v0, v1, mul0, mul1) \
	LOAD constants<>+0(SB), mul0  \
	LOAD constants<>+32(SB), mul1 \
	XOR  T, mul0, v0              \
	XOR  U, mul1, v1

// STIR absorbs v0, with its halves and those of each word exchanged.
#define STIR(v0, v1, mul0, mul1) \
	VPERMQ  $0x4e, v0, U \
	VPSHUFD $0xb1, U, U  \
	ABSORB(U, v0, v1, mul0, mul1)

// FINISH leaves a lane's sum in its low half of T: the low half of v0 + mul0 plus the high half of v1 + mul1.
#define FINISH(v0, v1, mul0, mul1) \
	VPADDQ mul0, v0, T \
	VPADDQ mul1, v1, U \
	VPERMQ $0x4e, U, U \
	VPADDQ U, T, T

#define LOAD VMOVDQU
#define XOR VPXOR
#define ZIPPER Y12
#define T Y13
#define U Y14

// func hashThree(fps *[6][16]byte, blocks *[6]*[4096]byte, key *Key)
TEXT ·hashThree(SB), NOSPLIT, $0-24
	MOVQ blocks+8(FP), SI
	MOVQ 0(SI), R8
	MOVQ 8(SI), R9
	MOVQ 16(SI), R10
	MOVQ key+16(FP), SI

	VBROADCASTI128 constants<>+64(SB), ZIPPER
	LOAD           (SI), T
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

	MOVQ    fps+0(FP), DI
	FINISH(Y0, Y1, Y2, Y3)
	VMOVDQU X13, 0(DI)
	FINISH(Y4, Y5, Y6, Y7)
	VMOVDQU X13, 16(DI)
	FINISH(Y8, Y9, Y10, Y11)
	VMOVDQU X13, 32(DI)
	VZEROUPPER
	RET

#undef LOAD
#undef XOR
#undef ZIPPER
#undef T
#undef U

#define LOAD VBROADCASTI64X4
#define XOR VPXORQ
#define ZIPPER Z12
#define T Z13
#define U Z14

#define ABSORB_PAIR(low, high, v0, v1, mul0, mul1) \
	VMOVDQU      (low)(CX*1), Y14       \
	VINSERTI64X4 $1, (high)(CX*1), U, U \
	ABSORB(U, v0, v1, mul0, mul1)

#define FINISH_PAIR(low, high, v0, v1, mul0, mul1) \
	FINISH(v0, v1, mul0, mul1) \
	VMOVDQU       X13, low     \
	VEXTRACTI32X4 $2, T, high

// func hashSix(fps *[6][16]byte, blocks *[6]*[4096]byte, key *Key)
TEXT ·hashSix(SB), NOSPLIT, $0-24
	MOVQ blocks+8(FP), SI
	MOVQ 0(SI), R8
	MOVQ 8(SI), R9
	MOVQ 16(SI), R10
	MOVQ 24(SI), R11
	MOVQ 32(SI), R12
	MOVQ 40(SI), R13
	MOVQ key+16(FP), SI

	VBROADCASTI32X4 constants<>+64(SB), ZIPPER
	LOAD            (SI), T
	VPSHUFD         $0xb1, T, U
	START(Z0, Z1, Z2, Z3)
	START(Z4, Z5, Z6, Z7)
	START(Z8, Z9, Z10, Z11)

	XORQ CX, CX

packet:
	ABSORB_PAIR(R8, R9, Z0, Z1, Z2, Z3)
	ABSORB_PAIR(R10, R11, Z4, Z5, Z6, Z7)
	ABSORB_PAIR(R12, R13, Z8, Z9, Z10, Z11)
	ADDQ $32, CX
	CMPQ CX, $4096
	JNE  packet

	MOVQ $6, CX

stir:
	STIR(Z0, Z1, Z2, Z3)
	STIR(Z4, Z5, Z6, Z7)
	STIR(Z8, Z9, Z10, Z11)
	DECQ CX
	JNZ  stir

	MOVQ fps+0(FP), DI
	FINISH_PAIR(0(DI), 16(DI), Z0, Z1, Z2, Z3)
	FINISH_PAIR(32(DI), 48(DI), Z4, Z5, Z6, Z7)
	FINISH_PAIR(64(DI), 80(DI), Z8, Z9, Z10, Z11)
	VZEROUPPER
	RET
