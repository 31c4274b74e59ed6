//go:build long

package store

func init() { simulationSeeds = 500 }
