package report

import (
	"fmt"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// storeRows returns the rows of a volume's details that speak of a store.
func storeRows(v control.Details) (t table) {
	if v.Base != "" {
		text := fmt.Sprintf("%s in %s", v.Base, asText(v.BaseStore))
		if v.BaseBytes > 0 {
			text += fmt.Sprintf(`; the pool keeps %s for it alone, until a push or "volume set %s --drop-base"`, size.Format(v.BaseBytes), v.Name)
		}
		t.add("Base", text)
	}
	if v.NeedsStore {
		t.add("Store", fmt.Sprintf("needed: %s of %s is filled in, and %s is not", percent(v.FilledBytes, v.FillBytes), v.Needs, size.Format(v.FillBytes-v.FilledBytes)))
	} else {
		t.add("Store", "not needed")
	}
	if v.Unpinned != "" {
		t.add("UNPINNED", Unpinned(v.Needs, v.Unpinned))
	}
	if v.StoreError != "" {
		t.add("TROUBLE", asText(v.StoreError))
	}
	return t
}

// Unpinned words the risk to a lazy volume whose store has refused a pin.
func Unpinned(version, cause string) string {
	return fmt.Sprintf("no pin keeps %s from being forgotten and pruned, which would lose what is not filled in yet; the pool pins it once the store can be written (%s)",
		version, asText(cause))
}
