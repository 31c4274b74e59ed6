//go:build !long

package e2e

const (
	kills           = 24
	readsBesideLiar = 50_000
)
