//go:build long

package migration

func init() { simulationSeeds, killSeeds = 20000, 50 }
