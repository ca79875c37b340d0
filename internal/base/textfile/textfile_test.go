package textfile

import (
	"bytes"
	"encoding/base64"
	"encoding/pem"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	encoding "golang.org/x/text/encoding/unicode"

	"github.com/quorate/quorate/internal/base/fault"
)

var (
	der   = append([]byte{0x30, 100, 4, 98}, bytes.Repeat([]byte("\r\n"), 49)...)
	clean = string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
	other = string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: []byte{0x30, 0}}))
)

func TestBlockReadsFilesAsPeopleSaveThem(t *testing.T) {
	utf16 := func(order encoding.Endianness, bom encoding.BOMPolicy) string {
		s, err := encoding.UTF16(order, bom).NewEncoder().String(clean)
		if err != nil {
			t.Fatal(err)
		}
		return s
	}
	for name, text := range map[string]string{
		"clean":          clean,
		"DER":            string(der),
		"bare base64":    base64.StdEncoding.EncodeToString(der) + "\n",
		"CRLF":           strings.ReplaceAll(clean, "\n", "\r\n"),
		"CR":             strings.ReplaceAll(clean, "\n", "\r"),
		"BOM":            "\ufeff" + clean,
		"UTF-16LE":       utf16(encoding.LittleEndian, encoding.UseBOM),
		"UTF-16BE":       utf16(encoding.BigEndian, encoding.UseBOM),
		"UTF-16, no BOM": utf16(encoding.LittleEndian, encoding.IgnoreBOM),
		"text around":    "Our key:\n" + clean + "Regards",
		"indented":       strings.ReplaceAll("\n"+clean, "\n", "\n    "),
		"one line":       strings.ReplaceAll(clean, "\n", " "),
		"from JSON":      strings.ReplaceAll(clean, "\n", `\n`),
		"lower case":     strings.NewReplacer("BEGIN PUBLIC KEY", "begin public key", "END PUBLIC KEY", "End Public Key").Replace(clean),
		"twice":          clean + clean,
		"among others":   strings.ReplaceAll(other, "PUBLIC KEY", "CERTIFICATE") + clean,
	} {
		if got, err := Block([]byte(text), "PUBLIC KEY"); err != nil || !bytes.Equal(got, der) {
			t.Errorf("%s: got %x, %v", name, got, err)
		}
	}
}

func TestBlockNamesWhatIsWrong(t *testing.T) {
	for text, want := range map[string]string{
		"":                                       "empty",
		"hello":                                  "neither PEM nor whole DER",
		string(der[:50]):                         "neither PEM nor whole DER",
		clean[:60]:                               "cut short",
		clean + other:                            "more than one",
		strings.Replace(clean, "M", "!", 1):      "base64",
		strings.ReplaceAll(clean, "PUBLIC", "X"): "labelled X KEY",
	} {
		if _, err := Block([]byte(text), "PUBLIC KEY"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestReadRefusesPastItsLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	if err := os.WriteFile(path, []byte("a\r\nb"), 0o600); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path, 4); err != nil || string(got) != "a\nb" {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := Read(path, 3); fault.ExitStatus(err) != 2 {
		t.Errorf("got %v", err)
	}
}

func TestVisible(t *testing.T) {
	if got, want := Visible("é a\x1b[2J\u202e\n\xff"), `é a\u{001B}[2J\u{202E}\n\xff`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzText(f *testing.F) {
	f.Add([]byte(clean))
	f.Add(der)
	f.Add([]byte("\xff\xfe\r\x00\x1b\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if blocks, err := Blocks(data); (err == nil) == (len(blocks) == 0) {
			t.Errorf("%d blocks, and error %v", len(blocks), err)
		}
		if bytes.ContainsRune(Clean(data), '\r') {
			t.Error("a CR is left")
		}
		if s := Visible(string(data)); !utf8.ValidString(s) || strings.ContainsFunc(s, unicode.IsControl) {
			t.Errorf("%q is not safe to show", s)
		}
	})
}
