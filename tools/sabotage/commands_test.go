package sabotage

// Each of these breaks the control protocol, or a name that scripts rely on.
func init() {
	const (
		in      = "internal/control/"
		pkg     = "./internal/control"
		metrics = "./internal/daemon/metrics"
	)
	sabotages = append(sabotages, []sabotage{
		{"unknown request fields ignored", in + "encoding.go", "decoder.DisallowUnknownFields()", "", pkg, "TestRequestsAreBoundedAndStrict"},
		{"requests unbounded", in + "encoding.go", "r.Body, maxBytes)", "r.Body, 1<<40)", pkg, "TestRequestsAreBoundedAndStrict"},
		{"every deletion forced", in + "encoding.go", `Get("force") == "true"`, `Has("force")`, pkg, "TestClientSendsWhatAReleasedDaemonTakes"},
		{"volume's name leaves its path", in + "route.go", "url.PathEscape(name)", "(&url.URL{Path: name}).EscapedPath()", pkg, "TestClientSendsWhatAReleasedDaemonTakes"},
		{"errors lose their kind", in + "server.go", "f.Kind.Wrap(", "fault.Failed.Wrap(", pkg, "TestErrorsKeepTheirKindAndText"},
		{"salvage passes without its losses", in + "content.go", "return readResult(r, &loss)", "_ = readResult(r, &loss); return nil", pkg, "TestSalvageWithoutItsLossesFails"},
		{"interval counts from the start", in + "interval.go", "subtractInts(v, base)", "", pkg, "TestIntervalHasTheIncreaseOfCountersAndTheValueOfGauges"},
		{"blocks published as bytes", in + "metric.go", "m.unit = BlockSize", "", metrics, "TestReleasedMetricsRemain"},
		{"set resets what it is not given", "cmd/vhost-dedup/set.go", "if cmd.Flags().Changed(name) {", `if name != "" {`, "./cmd/vhost-dedup", "TestSetChangesOnlyThePropertiesThatAreGiven"},
	}...)
}
