package attach

import (
	"errors"

	"vhost-dedup/dedup"
)

// A Cause is why a request has failed, as far as an operator must tell them apart.
type Cause uint8

// The causes.
const (
	PoolFull Cause = iota
	Damage
	ReadOnly
	Fenced
	BadRequest
	OtherCause
	CauseCount
)

// CauseOf sorts the error of a request.
func CauseOf(err error) Cause {
	switch {
	case errors.Is(err, dedup.ErrReadOnly): // a pool that has failed may name a full disk as the reason
		return ReadOnly
	case errors.Is(err, dedup.ErrDamaged):
		return Damage
	case errors.Is(err, dedup.ErrNoSpace):
		return PoolFull
	case errors.Is(err, ErrFenced):
		return Fenced
	case errors.Is(err, dedup.ErrInvalid):
		return BadRequest
	}
	return OtherCause
}

// Describe words the cause for a client.
func (c Cause) Describe() string {
	return [CauseCount]string{
		PoolFull:   "the pool is full",
		Damage:     "the data is damaged",
		ReadOnly:   "the volume or its pool is read-only",
		Fenced:     ErrFenced.Error(),
		BadRequest: "the request does not fit the volume",
		OtherCause: "the request has failed; the daemon's log may say why",
	}[c]
}
