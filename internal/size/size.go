// Package size reads and prints byte counts the way people type them.
package size

import (
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"vhost-dedup/internal/base/fault"
)

// Units are powers of 1024 however they are spelled, as they are to qemu-img.
const units = "KMGTPE"

var syntax = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*(?:([KMGTPE])I?)?B?$`)

// Parse reads a size such as 4096, 10G, 10GiB, 10gb or 1.5T. A fraction is
// rounded up to a whole 512-byte sector, so that 1.1G is a valid disk size.
func Parse(text string) (int64, error) {
	match := syntax.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(text)))
	if match == nil {
		return 0, fault.Invalid.Errorf("%q is not a size; write a number and a unit, such as 512M, 10G or 1.5T", text)
	}
	value, _ := new(big.Rat).SetString(match[1]) // the pattern admits only decimals
	grain := int64(1)
	switch unit := match[2]; {
	case unit != "":
		grain = 512
		value.Mul(value, big.NewRat(1<<(10*(strings.Index(units, unit)+1)), grain))
	case !value.IsInt():
		return 0, fault.Invalid.Errorf("%q is not a whole number of bytes; add a unit, such as %sG", text, match[1])
	}
	bytes := new(big.Int).Quo(value.Num(), value.Denom())
	if !value.IsInt() {
		bytes.Add(bytes, big.NewInt(1))
	}
	if !bytes.Mul(bytes, big.NewInt(grain)).IsInt64() {
		return 0, fault.Invalid.Errorf("%q is too large; sizes must be below 8E", text)
	}
	return bytes.Int64(), nil
}

// Format prints a size for people, to one decimal: "512 B", "1.5 GiB".
func Format(bytes int64) string {
	if bytes < 1024 {
		return strconv.FormatInt(bytes, 10) + " B"
	}
	value, unit := float64(bytes)/1024, 0
	for value >= 1023.95 {
		value /= 1024
		unit++
	}
	number := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")
	return number + " " + units[unit:unit+1] + "iB"
}

// Exact prints a size in the largest unit that loses nothing: "1536M". Both
// Parse and QEMU read it back.
func Exact(bytes int64) string {
	suffix := ""
	for unit := 0; bytes != 0 && bytes%1024 == 0; unit++ {
		bytes /= 1024
		suffix = units[unit : unit+1]
	}
	return strconv.FormatInt(bytes, 10) + suffix
}

// Flag is a size on a command line.
type Flag int64

// Set implements pflag.Value.
func (f *Flag) Set(text string) error {
	bytes, err := Parse(text)
	*f = Flag(bytes)
	return err
}

func (f *Flag) String() string { return Exact(int64(*f)) }

// Type implements pflag.Value.
func (*Flag) Type() string { return "SIZE" }
