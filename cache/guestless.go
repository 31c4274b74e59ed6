package cache

import "vhost-dedup/dedup"

// Guestless returns the client's use of the cache for a reader whose memory the cache
// cannot reach. That borrows from any guest unless the volume is private, and lends nothing.
func (cl *Client) Guestless() dedup.Cache { return guestless{cl} }

type guestless struct{ client *Client }

func (g guestless) Expect(fps []dedup.Fingerprint) { g.client.Expect(fps) }

func (g guestless) Borrow(fp dedup.Fingerprint, block []byte) bool {
	return g.client.tryLenders(nil, fp, block, 0)
}
