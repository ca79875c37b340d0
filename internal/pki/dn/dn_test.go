package dn

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
)

var readings = map[string]string{
	"CN=Root": "CN=Root",
	` cn = Wurzel Ä, o=Acme\, Inc.,C=DE` + "\r\n":    `CN=Wurzel Ä,O=Acme\, Inc.,C=DE`,
	`/C=US/O=A, B/CN=x\/y/`:                          `CN=x/y,O=A\, B,C=US`,
	`CN=a\2Cb=c`:                                     `CN=a\,b=c`,
	`CN=a\,O\=b`:                                     `CN=a\,O\=b`,
	"CN=Root+OU=Ops,O=Example":                       "OU=Ops+CN=Root,O=Example",
	"/O=Example/CN=Root+OU=Ops":                      "OU=Ops+CN=Root,O=Example",
	"CN=C++ Root,O=Smith; Sons":                      `CN=C\+\+ Root,O=Smith\; Sons`,
	"CN=Root; O=Example":                             "CN=Root,O=Example",
	`CN="Root",O=Example`:                            "CN=Root,O=Example",
	`CN="The ""A"" Root" , O="Example, O=Inc."`:      `CN=The \"A\" Root,O=Example\, O\=Inc.`,
	`O=OOO "Example"`:                                `O=OOO \"Example\"`,
	"CN=#0c04526f6f74":                               "CN=Root",
	"CN=#1e0400520074":                               "CN=Rt",
	`CN=\#0c04526f6f74`:                              `CN=\#0c04526f6f74`,
	"CN=#1 Root":                                     `CN=\#1 Root`,
	`/CN=Caf\xC3\xA9`:                                "CN=Café",
	`CN=Caf\C3\A9`:                                   "CN=Café",
	`CN=Root\ ,O=Example`:                            `CN=Root\ ,O=Example`,
	`CN=\ Root\  `:                                   `CN=\ Root\ `,
	`CN=CORP\\user`:                                  `CN=CORP\\user`,
	"CN=TCP/IP Root":                                 "CN=TCP/IP Root",
	"E=pki@example.com,CN=Root,S=Ohio":               "emailAddress=pki@example.com,CN=Root,ST=Ohio",
	"CN=Root,1.2.840.113549.1.9.1=pki@example.com":   "CN=Root,emailAddress=pki@example.com",
	"commonName=Root,OID.2.5.4.97=VATDE-1,1.2.3=x":   "CN=Root,organizationIdentifier=VATDE-1,1.2.3=x",
	"CN=Root,0.9.2342.19200300.100.1.25=#1603636f6d": "CN=Root,DC=com",
	"subject=/O=Example/CN=Root":                     "CN=Root,O=Example",
}

func TestParse(t *testing.T) {
	for text, want := range readings {
		if der, _, err := Parse(text); err != nil || Format(der) != want {
			t.Errorf("%q: got %q, %v; want %q", text, Format(der), err, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for want, texts := range map[string][]string{
		"TYPE=VALUE":          {"", "Root", "CN=", "CN=a,", "O=Example, Inc.", `'CN=Root'`, `//CN=Root`, "C:/Git/CN=Root"},
		`"XX" is not one of`:  {"CN=a,XX=b", "CN=a+XX=b"},
		"two capital letters": {"C=usa", "C=us"},
		"cannot hold":         {`CN=a\00b`, "DC=é", "CN=\u200eRoot", "CN=A\u00a0Root", `CN=Caf\xE9`, `CN=CORP\admin`},
		"more than 64":        {"CN=" + strings.Repeat("é", 65)},
		"wrong separator":     {"O=Example/CN=Root", "/O=Example,CN=Root", "/O=Example;CN=Root", "CN=Root O=Example", "CN=Root\nO=Example", "CN=Root，O=Example", `/O=Example\DC=com`, "CN=CN=Root"},
		"escapes nothing":     {`/O=Example\CN=Root`, `CN=CORP\user`, `CN=Root\`, `CN=\U00E9`},
		"quote":               {`CN="Root`, `CN=Root"`, `CN="A" Root`, "CN='Root'", "CN=“Root”"},
		"DER of a string":     {"CN=#0c05526f6f74", "CN=#020101", "CN=#0c01410", "CN=#13015f"},
		"twice":               {"CN=a+CN=b"},
		"order":               {"subject=C=US, O=Example, CN=Root"},
	} {
		for _, text := range texts {
			if der, _, err := Parse(text); !errors.Is(err, fault.ErrInput) || !strings.Contains(err.Error(), want) {
				t.Errorf("%q: got %q, %v; want %q", text, Format(der), err, want)
			}
		}
	}
}

func TestANameInOpenSSLsOrderGetsANote(t *testing.T) {
	for text, want := range map[string]bool{
		"C = US, O = Example, CN = Root": true, "C=US, O=Example, CN=Root": true, "DC=com,DC=example,CN=Root": true, "CN = Root, O = Example": true,
		"CN=Root,O=Example,C=US": false, "/C=US/CN=Root": false, "CN = Root": false, "E=a@example.com,CN=Root": false,
	} {
		if _, note, err := Parse(text); err != nil || strings.Contains(note, "order") != want {
			t.Errorf("%q: got %q, %v", text, note, err)
		}
	}
}

func TestRepair(t *testing.T) {
	const commonName = "\x30\x0f\x31\x0d\x30\x0b\x06\x03\x55\x04\x03"
	for value, want := range map[string]string{
		"\x13\x04a_01": "\x0c\x04a_01", "\x13\x04*.ab": "\x0c\x04*.ab", "\x13\x04a-01": "\x13\x04a-01", "\x1e\x04\x00a\x00_": "\x1e\x04\x00a\x00_",
	} {
		if der, notes, err := Repair([]byte(commonName + value)); string(der) != commonName+want || len(notes) == 1 == (value == want) {
			t.Errorf("%q: got %q, %q, %v", value, der, notes, err)
		}
	}
}

func FuzzName(f *testing.F) {
	for text := range readings {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _, _ = Repair([]byte(text))
		der, _, err := Parse(text)
		if err != nil {
			return
		}
		// Printing may be refused, as for a value in quotes. It may never be misread.
		if again, _, err := Parse(Format(der)); err == nil && !slices.Equal(Fold(again), Fold(der)) || strings.HasPrefix(Format(der), "#") {
			t.Errorf("%q is printed as %q, which reads as %q", text, Format(der), Format(again))
		}
	})
}
