package sabotage

// The safeguards of the names in a pool's directory.
func init() {
	sabotages = append(sabotages, sabotage{
		"export deleted as a former table", "internal/layout/ownfile.go", "slices.Contains(formerTables, name) || ", "",
		"./internal/layout", "TestNamesOfFormerTablesAreKeptAfterTheyAreGone",
	})
}
