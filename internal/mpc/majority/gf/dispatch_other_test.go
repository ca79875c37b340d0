//go:build !amd64 || purego

package gf

func kernelWidths(yield func(int) bool) { yield(0) }
