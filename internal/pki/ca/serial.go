package ca

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"unicode"

	"github.com/quorate/quorate/internal/base/fault"
)

// Serial is a serial number, big-endian, in the 20 octets that RFC 5280 allows.
type Serial [20]byte

var (
	serialLabel = regexp.MustCompile(`^serial( ?number)? ?[=:] ?`)
	bothBases   = regexp.MustCompile(`^(\d+) \((0x[0-9a-f]+)\)$`)
	wholeHex    = regexp.MustCompile(`^(0x)?[0-9a-f]+$`)
	// Fewer than four octets with spaces between them could be as many serials.
	hexOctets = regexp.MustCompile(`^(0x)?[0-9a-f]{1,2}((:[0-9a-f]{2})+|(-[0-9a-f]{2}){3,}|( [0-9a-f]{2}){3,})$`)
	// Hexadecimal of this length seldom lacks a letter, and decimal never begins with 0.
	longDecimal = regexp.MustCompile(`^[1-9]\d{8,}$`)
)

// ParseSerial reads hexadecimal as we, OpenSSL, Windows, Java and Vault print it.
// It refuses what may as well be decimal, or several serials.
func ParseSerial(text string) (Serial, error) {
	digits := tidy(text)
	fromOpenSSL := strings.HasPrefix(digits, "serial=")
	digits = serialLabel.ReplaceAllString(digits, "")
	switch m := bothBases.FindStringSubmatch(digits); {
	case len(digits) > 128:
	case m != nil:
		if n, _ := new(big.Int).SetString(m[2], 0); n.String() == m[1] {
			return serialOf(n)
		}
	case longDecimal.MatchString(digits) && !fromOpenSSL:
		n, _ := new(big.Int).SetString(digits, 10)
		return Serial{}, fault.Input(fmt.Errorf("the serial %s has no letter, so it may be decimal; write 0x%X if it is, or 0x%[1]s if it is hexadecimal", digits, n))
	case wholeHex.MatchString(digits), hexOctets.MatchString(digits):
		n, _ := new(big.Int).SetString(strings.NewReplacer("0x", "", ":", "", "-", "", " ", "").Replace(digits), 16)
		return serialOf(n)
	}
	return Serial{}, fault.Input(fmt.Errorf("%.60q is not a serial number, which is up to 40 hexadecimal digits; give one at a time, without spaces", text))
}

// tidy returns text in lower case, with single spaces, and without the unseen
// marks that come along when it is copied from a dialog.
func tidy(text string) string {
	return strings.Join(strings.Fields(strings.Map(func(r rune) rune {
		if unicode.Is(unicode.Cf, r) {
			return -1
		}
		return unicode.ToLower(r)
	}, text)), " ")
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
