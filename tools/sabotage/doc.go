// Package sabotage tests the tests. Under the build tag "long" it removes each
// safeguard in turn from a copy of the source, and requires a test to fail.
// Without the tag it only checks that each removal still fits the source.
package sabotage
