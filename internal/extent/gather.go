package extent

// PackBytes is the window in which an import is written. Each write ends a pack
// of compressed blocks, and wastes the rest of that pack's last block.
const PackBytes = 1 << 20

// Gather returns the same content in one extent for each aligned window that has
// any, with zeros for the holes between its data. What source gives out of order
// passes as it is, since those zeros could land on earlier data.
func Gather(source Source, window int64) Source {
	return func(sink Sink) error {
		held := make([]byte, 0, window)
		var end int64 // of all data so far, and so of held
		flush := func() error {
			data := held
			if held = held[:0]; len(data) == 0 {
				return nil
			}
			return sink(end-int64(len(data)), data)
		}
		err := source(func(offset int64, data []byte) error {
			if offset < end {
				if err := flush(); err != nil {
					return err
				}
				end = max(end, offset+int64(len(data)))
				return sink(offset, data)
			}
			for len(data) > 0 {
				if offset/window != (end-1)/window {
					if err := flush(); err != nil {
						return err
					}
				}
				if len(held) > 0 {
					held = append(held, make([]byte, offset-end)...)
				}
				n := min(int64(len(data)), window-offset%window)
				held, data, offset = append(held, data[:n]...), data[n:], offset+n
				if end = offset; end%window == 0 {
					if err := flush(); err != nil {
						return err
					}
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
		return flush()
	}
}
