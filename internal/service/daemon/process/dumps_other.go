//go:build !unix

package process

// ForbidDumps has nothing to do: on Windows, the Go runtime keeps Windows Error
// Reporting from taking a dump unless GOTRACEBACK is "wer".
func ForbidDumps() error { return nil }
