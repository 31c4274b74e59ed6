package sabotage

// Borrowing several blocks at once.
func init() {
	sabotages = append(sabotages, []sabotage{
		{"batch of loans unverified", parts + "ioqueue/bytes.go", "l.Found = fps[i]", "l.Found, _ = l.Wanted, i", pool, "TestBatchOfLoansIsVerifiedBlockByBlock"},
		{"second lender of a batch unverified", "cache/client.go", "found = c.fingerprint(block)", "found = fp", "./cache", "TestBatchBorrowsWhatSomeLenderStillHolds"},
	}...)
}
