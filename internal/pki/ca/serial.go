package ca

import (
	"fmt"
	"math/big"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
)

// Serial is a serial number, big-endian, in the 20 octets that RFC 5280 allows.
type Serial [20]byte

// ParseSerial reads hexadecimal as we and OpenSSL print it: in either case, with
// or without colons, "0x" or "serial=".
func ParseSerial(text string) (Serial, error) {
	digits := strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "serial="), "0x")
	if digits = strings.ReplaceAll(digits, ":", ""); len(digits) <= 2*len(Serial{})+2 {
		if n, ok := new(big.Int).SetString(digits, 16); ok {
			return serialOf(n)
		}
	}
	return Serial{}, fault.Input(fmt.Errorf("%.60q is not a serial number, which is up to 40 hexadecimal digits", text))
}

func serialOf(n *big.Int) (s Serial, err error) {
	if n.Sign() <= 0 || n.BitLen() >= 8*len(s) {
		return s, fault.Input(fmt.Errorf("the serial number %X is not positive or does not fit 20 octets", n))
	}
	n.FillBytes(s[:])
	return s, nil
}

func (s Serial) number() *big.Int { return new(big.Int).SetBytes(s[:]) }

// String returns the serial as `openssl x509 -serial` prints it.
func (s Serial) String() string { return fmt.Sprintf("%X", s.number().Bytes()) }

// MarshalText implements encoding.TextMarshaler.
func (s Serial) MarshalText() ([]byte, error) { return []byte(s.String()), nil }
