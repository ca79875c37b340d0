//go:build unix && !linux

package process

func forbidTracing() error { return nil }
