//go:build long

package ownership

func init() { simulationSeeds, killSeeds = 20000, 50 }
