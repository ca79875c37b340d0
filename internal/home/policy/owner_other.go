//go:build !unix

package policy

import "io/fs"

// restoreOwner has nothing to do where files inherit access from their directory.
func restoreOwner(string, fs.FileInfo) error { return nil }
