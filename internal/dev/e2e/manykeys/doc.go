// Package manykeys tests real daemons that each serve many keys.
package manykeys
