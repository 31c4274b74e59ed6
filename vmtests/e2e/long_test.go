//go:build long

package e2e

const (
	kills           = 1000
	readsBesideLiar = 10_000_000
)
