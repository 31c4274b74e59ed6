package cache

import (
	"unsafe"

	"vhost-dedup/internal/base/offheap"
)

const slabLength = 1 << 16

// slabs is an array outside the Go heap that grows without moving or pausing.
type slabs[T any] struct {
	parts  [][]T
	length uint64
}

func (s *slabs[T]) at(i uint32) *T { return &s.parts[i/slabLength][i%slabLength] }

// extend adds n zero elements, and reports whether there was memory for them.
func (s *slabs[T]) extend(n uint64) bool {
	for uint64(len(s.parts))*slabLength < s.length+n {
		part, err := offheap.Make[T](slabLength)
		if err != nil {
			return false
		}
		s.parts = append(s.parts, part)
	}
	s.length += n
	return true
}

func (s *slabs[T]) bytes() int64 {
	var element T
	return int64(s.length) * int64(unsafe.Sizeof(element))
}

func (s *slabs[T]) free() {
	for _, part := range s.parts {
		offheap.Free(part)
	}
	*s = slabs[T]{}
}
