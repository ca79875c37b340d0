package textfile

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"testing"
)

func wrapped(value []byte) []string {
	std := base64.StdEncoding.EncodeToString(value)
	return []string{
		string(value), fmt.Sprintf("%x\n", value), fmt.Sprintf("\ufeff0x%X\r\n", value), fmt.Sprintf("% x", value), fmt.Sprintf("% #x", value),
		strings.ReplaceAll(fmt.Sprintf("% X", value), " ", ":"), fmt.Sprintf("ML-DSA-65(a (1).txt)= %x\n", value), fmt.Sprintf("%x *m\n", value),
		std, std[:20] + "\r\n" + std[20:], base64.RawURLEncoding.EncodeToString(value), `"` + std + `"`, "vault:v1:" + std + "\n",
		`{"data":{"key_version":1,"signature":"vault:v1:` + std + `"}}`, "{\n  \"Signature\": \"" + std + "\"\n}\n",
		"signed today\n" + string(pem.EncodeToMemory(&pem.Block{Type: "SIGNATURE", Bytes: value})),
	}
}

func TestFixedReadsEachWrapping(t *testing.T) {
	value := bytes.Repeat([]byte{0xfb, 0xff, 0x00, 0x41}, 8)
	for _, text := range wrapped(value) {
		if got := Fixed([]byte(text), 16, len(value)); !bytes.Equal(got, value) {
			t.Errorf("%q gave %x", text, got)
		}
	}
	for _, text := range append(wrapped(value[:24]), "") {
		if got := Fixed([]byte(text), 36); got != nil {
			t.Errorf("%q gave %x", text, got)
		}
	}
}

func FuzzFixed(f *testing.F) {
	for _, text := range wrapped(make([]byte, 32)) {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		before := slices.Clone(data)
		if got := Fixed(data, 32); got != nil && len(got) != 32 || !bytes.Equal(data, before) {
			t.Errorf("got %x", got)
		}
	})
}
