package dedup

// RemoteWaiting is the volume's part of Stats.RemoteWaiting.
func (v *Volume) RemoteWaiting() int64 { return v.pool.filler.Waiting(v.inner) }

// LazyBlocks counts what is fetched of the versions that lazy volumes need, each version
// once. Those blocks are stored, but not among Stats.LogicalBlocks until the fill ends.
func (p *Pool) LazyBlocks() int64 { return p.filler.Fetched() }
