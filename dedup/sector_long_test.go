//go:build long

package dedup

import "testing"

func TestAnyOnePageMayBeDamagedLong(t *testing.T) { damageEachPage(t, true) }
