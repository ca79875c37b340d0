// Package doors follows the front doors' guides with programs that others wrote.
package doors
