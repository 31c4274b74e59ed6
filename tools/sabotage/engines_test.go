package sabotage

// The safeguards against servers and filesystems that differ from what a store needs.
func init() {
	const (
		in, pkg     = "internal/store/engine/", "./internal/store/engine"
		conditional = in + "conditional.go"
		withdrawn   = "TestWriteThatHidesAnothersIsWithdrawnInAnyCase"
	)
	sabotages = append(sabotages, []sabotage{
		{"old probe trusted", conditional, "s.prove(ctx, proof.valid, false)", "error(nil)", pkg, "TestOldProofIsNotTrusted"},
		{"version ID unnoticed", conditional, "s.prove(ctx, proof.validIfVersioned, true)", "nil", pkg, "TestVersioningIsNoticedOnTheVeryWrite"},
		{"write left to hide another's", conditional, "s.withdraw(ctx, name, parts, version, doubt)", "doubt", pkg, "TestVersioningIsNoticedOnTheVeryWrite"},
		{"write with a lost reply left to hide another's", conditional, `s.withdraw(ctx, name, parts, "", err)`, "err", pkg, withdrawn},
		{"cancelled write left to hide another's", conditional, "context.WithoutCancel(ctx)", "ctx", pkg, withdrawn},
		{"probe without versioning vouches for a version", conditional, "versioned && !latest.versioned", "false", pkg, "TestVersioningThatEndsDuringAWriteProvesNothing"},
		{"wrong clock blamed on credentials", in + "replies.go", "wrongClock(reply)", "error(nil)", pkg, "TestRefusalOfAServerNamesItsCause"},
		{"two spellings share a folder", in + "casefold.go", `folder == ""`, "true", pkg, "TestOtherSpellingOfAFolderIsAbsent"},
		{"bad sector taken for an outage", in + "dir.go", "mediaError(err)", "false", pkg, "TestBadSectorIsDamageAndAbsentDiskAnOutage"},
		{"absent disk taken for damage", in + "badsectors.go", "return err == nil || errors.Is(err, io.EOF)", "return !errors.Is(err, io.EOF)", pkg, "TestBadSectorIsDamageAndAbsentDiskAnOutage"},
		{"hidden packs counted as freed", "cmd/vhost-dedup/prune.go", "s.KeepsDeleted()", "false", "./cmd/vhost-dedup", "TestPruneClaimsNoSpaceThatVersioningKeeps"},
	}...)
}
