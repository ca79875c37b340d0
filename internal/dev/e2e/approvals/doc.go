// Package approvals tests profile async with real processes: its commands, its
// guide, and servers that are killed.
package approvals
