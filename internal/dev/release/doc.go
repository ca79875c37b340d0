// Package release tests the two promises to users of every released commit: that
// programs written against it keep working, and that what it stored still opens,
// while members upgrade one at a time.
package release
