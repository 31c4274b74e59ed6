package sabotage

// The safeguards against importing another disk than was meant, and against misread numbers.
func init() {
	const (
		pkg    = "./" + images
		beside = "TestNamedFilesAreThoseBesideTheImage"
	)
	sabotages = append(sabotages, []sabotage{
		{"leading zero means octal", "cmd/vhost-dedup/settings.go", `leadingZeros.ReplaceAllString(text, "$1$2")`, "text", "./cmd/vhost-dedup", "TestLeadingZerosNeverMeanOctal"},
		{"data file left for QEMU to find", images + "/layer.go", "at.dataFile != at.Specific.Data.DataFile", "false", pkg, beside},
		{"archived image uses the files beside its archive", images + "/image.go", ` || i.Member != ""`, "", pkg, beside},
		{"extent names other files", images + "/vmdk.go", "sparse && header.Capacity == 0", "sparse && header.Capacity == 1", pkg, "TestExtentCannotNameOtherFiles"},
		{"unreadable extent passed over", "internal/cli/diskimage/vmdk/descriptor.go", "anyExtent.MatchString(line)", "extent.MatchString(line)", pkg, "TestEditedDescriptorsAreExactOrRefused"},
		{"unverified disk imported in silence", images + "/archive.go", `warning != ""`, "false", pkg, "TestDiskThatTheManifestLeavesOutGetsAWarning"},
		{"last chunk lost", images + "/archive.go", "return a.checkLastChunk()", "return nil", pkg, "TestChunksAreJoined"},
		{"log replayed in the original", images + "/layercheck.go", "!file.temporary", "false", pkg, "TestLogOfAVHDXIsReplayedInACopy"},
		{"anything passes for a whole disk", images + "/layoutcheck.go", "filesystem.Bytes == 0 &&", "false &&", pkg, "TestOnlyAWholeDiskGetsNoWarning"},
		{"data passes for padding", "internal/cli/diskimage/compression/padding.go", "p.err = p.skipPadding()", "p.err = io.EOF", pkg + "/compression", "TestOnlyZerosMayFollowTheLastStream"},
	}...)
}
