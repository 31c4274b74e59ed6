//go:build !amd64

package virtio

func copyBulk(dst, src []byte) { copy(dst, src) }
