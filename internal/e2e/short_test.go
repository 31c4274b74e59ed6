//go:build !long

package e2e

const (
	kills           = 36
	readsBesideLiar = 100_000
)
