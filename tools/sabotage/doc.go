// Package sabotage tests the tests. Under the build tag "long" it removes each
// safeguard in turn from a copy of the source, and requires a test to fail.
package sabotage
