//go:build (!amd64 && !arm64) || purego

package block

func kernelSets(yield func(string) bool) { yield("portable") }
