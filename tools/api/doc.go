// Package api tests that the exported Go API still has all that was released.
package api
