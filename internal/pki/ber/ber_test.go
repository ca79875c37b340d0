package ber

import (
	"bytes"
	"encoding/hex"
	"strings"
	"testing"
)

var examples = map[string]string{
	"3003020101":                       "3003020101",
	"30800201010000":                   "3003020101",
	"308200040281010a":                 "300302010a",
	"3080a080248004016104016200000000": "", // one end is missing
	"3080a0802480040161248004016200000000" + "00000000": "3006a00404026162",
	"24030201ff":   "", // a piece that is no OCTET STRING
	"04800000":     "",
	"300302010100": "",
	"3084ffffffff": "",
	strings.Repeat("3080", maxDepth+1) + strings.Repeat("0000", maxDepth+1): "",
}

func TestDefinite(t *testing.T) {
	for input, want := range examples {
		data, _ := hex.DecodeString(input)
		if got, ok := Definite(data); hex.EncodeToString(got) != want || ok != (want != "") {
			t.Errorf("%s: got %x, want %s", input, got, want)
		}
	}
}

func FuzzDefinite(f *testing.F) {
	for input := range examples {
		data, _ := hex.DecodeString(input)
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if der, ok := Definite(data); ok {
			if again, _ := Definite(der); !bytes.Equal(der, again) {
				t.Errorf("%x became %x", der, again)
			}
		}
	})
}
