package daemon

import (
	"vhost-dedup/internal/control"
	"vhost-dedup/internal/daemon/advice"
	"vhost-dedup/internal/daemon/attach"
)

var failureCauses = [attach.CauseCount]control.Cause{
	attach.PoolFull: control.CauseNoSpace, attach.Damage: control.CauseDamaged, attach.ReadOnly: control.CauseReadOnly,
	attach.Fenced: control.CauseFenced, attach.BadRequest: control.CauseInvalid, attach.OtherCause: control.CauseOther,
}

func (v *volume) trouble() (t control.Trouble) {
	counted := v.attach.Trouble()
	for cause, n := range counted.Failures {
		t.Failed.Add(failureCauses[cause], n)
	}
	if counted.LastFailure != nil {
		t.LastFailure, t.LastFailed = advice.Explain(counted.LastFailure).Error(), counted.LastFailed
	}
	add := func(cause control.Cause, waits attach.Waits) {
		t.Delayed.Add(cause, waits.Total)
		t.Blocked.Add(cause, waits.Now)
	}
	add(control.CauseIOPS, counted.IOPS)
	add(control.CauseBandwidth, counted.Bandwidth)
	add(control.CauseNoSpace, counted.Room)
	t.Blocked.Add(control.CauseStore, v.store.RemoteWaiting())
	return t
}
