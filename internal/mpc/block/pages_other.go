//go:build !linux

package block

func adviseHugePages([]byte) {}
