package kind

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"strings"
)

const base64URL = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_"

// sextets has the value of each digit of either base64 alphabet, plus one.
var sextets = func() (table [256]byte) {
	for i := range len(base64URL) {
		table[base64URL[i]] = byte(i + 1)
	}
	table['+'], table['/'] = table['-'], table['_']
	return table
}()

// mayBeJWS reports whether the most lenient verifier could find a JSON object in
// the part before the first dot. Decoders of base64 skip what is no digit, and
// readers of JSON skip white space, byte order marks and the zeros of UTF-16.
func mayBeJWS(head []byte, whole bool) bool {
	header, _, dotted := bytes.Cut(head, []byte("."))
	if whole && !dotted {
		return false
	}
	expected, bits, held := `{"`, uint(0), 0
	for _, c := range header {
		if c == '=' && (held == 2 || held == 4) {
			return true // decoders differ on how to go on after padding
		}
		if sextets[c] == 0 {
			continue
		}
		if bits, held = bits<<6|uint(sextets[c]-1), held+6; held < 8 {
			continue
		}
		held -= 8
		switch b := byte(bits >> held); {
		case b == expected[0]:
			if expected = expected[1:]; expected == "" {
				return true
			}
		case b > ' ' && strings.IndexByte("\xef\xbb\xbf\xfe\xff", b) < 0:
			return false
		}
	}
	return !dotted
}

// isJWS reports whether input is a signing input in the strict form of RFC 7515,
// 5.1. With "b64" (RFC 7797) the payload could be anything at all.
func isJWS(input []byte) bool {
	encoded, payload, _ := bytes.Cut(input, []byte("."))
	if len(bytes.TrimLeft(encoded, base64URL))+len(bytes.TrimLeft(payload, base64URL)) > 0 {
		return false
	}
	header, err := base64.RawURLEncoding.Strict().AppendDecode(nil, encoded)
	var members map[string]json.RawMessage
	return err == nil && json.Unmarshal(header, &members) == nil && members["alg"] != nil && members["b64"] == nil
}
