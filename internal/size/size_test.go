package size

import (
	"math/rand/v2"
	"testing"

	"vhost-dedup/internal/base/fault"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "512B": 512, "64k": 64 << 10, "10G": 10 << 30, "10g": 10 << 30, "10GiB": 10 << 30,
		"10GB": 10 << 30, "10Gi": 10 << 30, "10 gib": 10 << 30, "1.5T": 3 << 39, ".5M": 512 << 10, "010M": 10 << 20,
		"7E": 7 << 60, "1.1G": 1181116416,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for _, text := range []string{"", "G", "-1G", "1,5G", "1e3", "0x10", "10X", "10iB", "1.5", "8E", "1G1", "9223372036854775808"} {
		if got, err := Parse(text); fault.KindOf(err) != fault.Invalid {
			t.Errorf("Parse(%q) = %d, %v; want it refused", text, got, err)
		}
	}
}

func TestExactIsReadBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 1000 {
		want := random.Int64N(1<<12) << random.IntN(51)
		if got, err := Parse(Exact(want)); got != want || err != nil {
			t.Fatalf("%d printed as %q, which reads as %d, %v", want, Exact(want), got, err)
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{0: "0 B", 1023: "1023 B", 1536: "1.5 KiB", 1<<20 - 1: "1 MiB", 10 << 30: "10 GiB", 1<<63 - 1: "8 EiB"} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}
