// Package dedup stores thin volumes in a pool that keeps each distinct 4 KiB
// block once.
//
// A [Pool] holds [Volume]s. A Volume offers blocking ReadAt and WriteAt, and a
// [Queue] for event loops that keep many requests under way.
//
// # Guarantees
//
// Every block is checked against its fingerprint before a reader gets it. A
// completed write survives the death of the process. A flushed write survives
// a power cut, and any other block reads back whole, as its last flushed
// content or that of a later write.
//
// # Inside
//
// This package is only the API. It assembles the packages below internal, and each
// call goes to one of them: docs/internals/architecture.md says which. Some of its types
// are aliases, whose fields and methods are documented where they are declared:
//
//	go doc vhost-dedup/dedup/internal/ioqueue.Payload
package dedup
