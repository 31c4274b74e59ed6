// Command guesttool does inside a test guest what its shell cannot.
//
//	guesttool evict FILE BYTES     drop the start of a file from the page cache
//	guesttool lowest FILE          print the lowest address of a file's pages
//	guesttool compact FILE         cache a file, have compaction move it, and print how many pages moved
//	guesttool bpf                  print how many eBPF programs and maps exist
//	guesttool borrow SOCKET PORT   play a guest and its agent against a local daemon, until killed
package main

import (
	"errors"
	"fmt"
	"log"
	"os"
	"slices"
	"strconv"
	"unsafe"

	"golang.org/x/sys/unix"
)

func main() {
	log.SetFlags(0)
	switch args := os.Args[1:]; {
	case len(args) == 3 && args[0] == "evict":
		check(unix.Fadvise(must(unix.Open(args[1], unix.O_RDONLY, 0)), 0, int64(must(strconv.Atoi(args[2]))), unix.FADV_DONTNEED))
	case len(args) == 2 && args[0] == "lowest":
		fmt.Println(slices.Min(fileFrames(args[1])) * pageSize)
	case len(args) == 2 && args[0] == "compact":
		fmt.Println(compact(args[1]))
	case len(args) == 1 && args[0] == "bpf":
		fmt.Println(countBPF(unix.BPF_PROG_GET_NEXT_ID) + countBPF(unix.BPF_MAP_GET_NEXT_ID))
	case len(args) == 3 && args[0] == "borrow":
		borrow(args[1], uint32(must(strconv.Atoi(args[2]))))
	default:
		log.Fatalf("guesttool: unknown command %q", args)
	}
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func countBPF(getNextID uintptr) int {
	var ids struct{ start, next uint32 }
	for n := 0; ; n++ {
		_, _, errno := unix.Syscall(unix.SYS_BPF, getNextID, uintptr(unsafe.Pointer(&ids)), unsafe.Sizeof(ids))
		if errors.Is(errno, unix.ENOENT) {
			return n
		}
		if errno != 0 {
			check(errno)
		}
		ids.start = ids.next
	}
}
