package attestation

import (
	"maps"
	"slices"
	"testing"
)

func TestOnlyProcessorsWhoseFirmwareLevelsCanBeReadAreTrusted(t *testing.T) {
	roots, err := new(Requirement).roots()
	if lines := slices.Sorted(maps.Keys(roots)); err != nil || !slices.Equal(lines, []string{"Genoa", "Milan"}) {
		t.Errorf("got %v and %v", lines, err)
	}
}
