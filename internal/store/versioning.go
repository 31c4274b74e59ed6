package store

// KeepsDeleted reports whether the store has been seen to hide what is deleted
// rather than free it, as a bucket with versioning does. What a prune then counts
// as freed is free only when the server expires it.
func (s *Store) KeepsDeleted() bool { return s.objects.KeepsDeleted() }
