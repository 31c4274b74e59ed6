package main

import (
	"testing"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/extent"
)

func TestGeometryIsKeptAndCopied(t *testing.T) {
	bothWays(t, func(t *testing.T, c *cli) {
		expect := func(sector, granularity int64, args ...string) {
			t.Helper()
			if v := decode[control.Volume](c, args...); v.SectorSize != sector || v.DiscardGranularity != granularity {
				t.Errorf("%q gave %+v", args, v)
			}
		}
		expect(512, 4096, "volume", "create", "plain", "1M")
		expect(4096, 4096, "volume", "create", "a", "1M", "--sector-size", "4096", "--private")
		expect(4096, 32<<10, "volume", "set", "a", "--discard-granularity", "32K")
		expect(4096, 32<<10, "volume", "clone", "a", "b")
		if !c.volumes()[0].Private {
			t.Error("setting the granularity made the volume public")
		}
		c.refused(2, "512 or 4096", "volume", "create", "c", "1M", "--sector-size", "1024")
		c.refused(2, "multiple of its sector size", "volume", "create", "c", "4608", "--sector-size", "4K")
		c.refused(2, "multiple of its sector size", "volume", "resize", "a", "+512")
		c.refused(2, "power of two", "volume", "set", "a", "--discard-granularity", "24K")
		c.expectVolumes("a b plain")
	})
}

func TestImportCarriesItsSettingsOverTheControlSocket(t *testing.T) {
	t.Parallel()
	c := newCLI(t).serving()
	spec := control.Spec{Name: "a", Size: mib, SectorSize: 4096, Private: true}
	v, err := control.NewClient(c.RunPath("control")).Import(t.Context(), spec, func(sink extent.Sink) error { return sink(0, noise(1, 4096)) })
	if err != nil || v.SectorSize != 4096 || !v.Private {
		t.Errorf("imported %+v, %v", v, err)
	}
}
