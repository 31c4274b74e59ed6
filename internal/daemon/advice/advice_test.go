package advice

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"vhost-dedup/dedup"
	"vhost-dedup/internal/base/fault"
)

func TestEachErrorGetsOneKindAndOneRemedy(t *testing.T) {
	for _, test := range []struct {
		causes []error
		kind   fault.Kind
		words  string
	}{
		{[]error{dedup.ErrInvalid, dedup.ErrNotFound, dedup.ErrNoSpace, dedup.ErrDamaged}, fault.Damaged, "check --data"},
		{[]error{dedup.ErrMetadataDamaged}, fault.Damaged, "check --repair"},
		{[]error{dedup.ErrNoSpace, dedup.ErrDataLimit}, fault.NoSpace, "--max-data"},
		{[]error{dedup.ErrDamaged, dedup.ErrDataMismatch}, fault.Damaged, "--adopt-data"},
		{[]error{dedup.ErrDataNotBlank, dedup.ErrDataTaken}, fault.Conflict, "copy of the data"},
		{[]error{dedup.ErrDataInDoubt}, fault.Conflict, "if the pool was moved"},
		{[]error{dedup.ErrDataNotBlank}, fault.Failed, "--force"},
		{[]error{dedup.ErrRecoveryBlocked}, fault.Failed, "check --repair"},
		{[]error{dedup.ErrWrongData}, fault.Failed, "serve --data"},
		{[]error{dedup.ErrDataMissing}, fault.Failed, "serve --data"},
	} {
		cause := fmt.Errorf("context: %w", errors.Join(test.causes...))
		err := Explain(cause)
		if fault.KindOf(err) != test.kind || !errors.Is(err, cause) || strings.Count(err.Error(), "--") != strings.Count(Remedy(cause), "--") ||
			!strings.Contains(Remedy(cause), test.words) {
			t.Errorf("%q became %q, of kind %s", cause, err, fault.KindOf(err))
		}
	}
	if err := Explain(nil); err != nil {
		t.Errorf("success became %v", err)
	}
}
