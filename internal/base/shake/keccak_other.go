//go:build !amd64 || purego

package shake

var vector = false

func absorb(*[200]byte, *byte, int) { panic("shake: no kernel") }
func permuteFour(*[25][ways]uint64) { panic("shake: no kernel") }
