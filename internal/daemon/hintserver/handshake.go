package hintserver

import (
	"crypto/rand"
	"errors"
	"net"
	"time"

	"vhost-dedup/cache"
	"vhost-dedup/internal/hint"
)

var errProofMoved = errors.New("the second nonce is not in the frame that held the first")

// handshake finds the guest that conn comes from, and makes conn its agent.
//
// One round would let a guest speak for another in whose memory it can plant
// bytes, for instance over a network. The second round also takes the power to
// overwrite a frame chosen beforehand.
func (s *Server) handshake(conn net.Conn) (*session, error) {
	if err := conn.SetDeadline(time.Now().Add(s.limits.ioTimeout)); err != nil {
		return nil, err
	}
	peer, err := hint.Accept(conn)
	if err != nil {
		return nil, err
	}
	frame, nonce, err := challenge(peer)
	if err != nil {
		return nil, err
	}
	agent, err := s.cache.Claim(frame, nonce)
	if err != nil {
		return nil, peer.Refuse(err)
	}
	again, nonce, err := challenge(peer)
	if err != nil {
		return nil, err
	}
	if again != frame || !agent.Shows(frame, nonce) {
		return nil, peer.Refuse(errProofMoved)
	}
	agent.Start()
	if err := errors.Join(peer.Welcome(), conn.SetDeadline(time.Time{})); err != nil {
		agent.Close()
		return nil, err
	}
	return newSession(conn, peer, agent, s.log, s.limits), nil
}

func challenge(peer *hint.Peer) (cache.Frame, []byte, error) {
	var nonce [hint.NonceSize]byte
	_, _ = rand.Read(nonce[:]) // documented never to fail
	frame, err := peer.Challenge(nonce)
	return cache.Frame(frame), nonce[:], err
}
