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
// # Write order
//
//  1. Data goes to a free block, never over a live one.
//  2. Once it is written, a record changes the metadata in memory and is
//     written to the journal. Only then does the request complete.
//  3. A sync makes data and journal durable. Later frames of the journal say so.
//  4. A checkpoint writes changed metadata pages beside their old versions,
//     then switches to them in the superblock.
//
// Recovery loads the checkpoint and replays the journal through the code that
// made the changes in the first place. It stops at the first unsynced frame
// whose data is missing, so the result is always a prefix of history.
//
// # Locks
//
// Pool.mu guards all metadata, and is taken once per batch of blocks. Copying,
// hashing, data I/O and syncs happen outside it. The order is
// Pool.checkpointMu, Pool.syncMu, Pool.mu.
package dedup
