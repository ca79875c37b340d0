//go:build (!amd64 && !arm64) || purego

package gf

func kernelWidths(yield func(int) bool) { yield(0) }
