package report

import (
	"fmt"

	"vhost-dedup/internal/control"
	"vhost-dedup/internal/size"
)

// stored returns the rows of a volume's details that speak of a store.
func stored(v control.Details) (t table) {
	if v.Base != "" {
		text := fmt.Sprintf("%s in %s", v.Base, asText(v.BaseStore))
		if v.BaseBytes > 0 {
			text += fmt.Sprintf(`; the pool keeps %s for it alone, until a push or "volume set %s --drop-base"`, size.Format(v.BaseBytes), v.Name)
		}
		t.add("Base", text)
	}
	if v.NeedsStore {
		t.add("Store", fmt.Sprintf("needed: %s of %s is filled in", percent(v.FilledBytes, v.FillBytes), v.Needs))
	} else {
		t.add("Store", "not needed")
	}
	if v.StoreTrouble != "" {
		t.add("TROUBLE", asText(v.StoreTrouble))
	}
	return t
}
