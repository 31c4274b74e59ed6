package control

import "reflect"

// Activity is what a volume did in an interval: every counter is the increase
// over it. Percentiles are to be had only from Latency.
type Activity struct {
	VolumeStats
	Seconds float64
}

// Since returns each volume's activity from before to s. A volume that is new,
// or whose daemon is, counts from zero.
func (s *Stats) Since(before *Stats) []Activity {
	seconds := s.UptimeSeconds
	earlier := map[string]*VolumeStats{}
	if before.Started.Equal(s.Started) {
		seconds -= before.UptimeSeconds
		for i := range before.Volumes {
			earlier[before.Volumes[i].Serial] = &before.Volumes[i]
		}
	}
	activities := make([]Activity, len(s.Volumes))
	for i := range activities {
		a := &activities[i]
		a.VolumeStats, a.Seconds = s.Volumes[i], seconds
		if base, ok := earlier[a.Serial]; ok {
			a.subtract(base)
		}
	}
	return activities
}

func (v *VolumeStats) subtract(base *VolumeStats) {
	subtractInts(v, base)
	subtractInts(&v.Counters, &base.Counters)
	v.Failed, v.Delayed = v.Failed.minus(base.Failed), v.Delayed.minus(base.Delayed)
	v.Reads.subtract(&base.Reads)
	v.Writes.subtract(&base.Writes)
	v.Flushes.subtract(&base.Flushes)
	v.Discards.subtract(&base.Discards)
}

// subtractInts covers the int64 fields of a struct, but not those of structs within it.
func subtractInts[T VolumeStats | Counters](now, base *T) {
	for field, value := range reflect.ValueOf(now).Elem().Fields() {
		if value.CanInt() {
			value.SetInt(value.Int() - reflect.ValueOf(base).Elem().FieldByIndex(field.Index).Int())
		}
	}
}

func (r *Requests) subtract(base *Requests) {
	*r = Requests{
		Count: r.Count - base.Count, Bytes: r.Bytes - base.Bytes, Seconds: r.Seconds - base.Seconds,
		Latency: r.Latency.Sub(base.Latency),
	}
}
