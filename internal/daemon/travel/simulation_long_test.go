//go:build long

package travel

func init() { simulationSeeds, killSeeds = 20000, 50 }
