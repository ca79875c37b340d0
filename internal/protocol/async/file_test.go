package async

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"golang.org/x/text/encoding/unicode"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

var update = flag.Bool("update", false, "write new fixtures to testdata")

func fixture(t testing.TB, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join("testdata", "v1", name))
	check(t, err)
	return data
}

// writeFixtures stores a throwaway group's request and one approval of it.
func writeFixtures(t *testing.T) {
	t.Helper()
	g := grouptest.DealParams(t, mldsa.MLDSA44, group.Plan{Profile: group.ProfileAsync, Threshold: 2, Signers: 2})
	r := newRound(t, g, "message")
	check(t, os.MkdirAll(filepath.Join("testdata", "v1"), 0o750))
	for name, data := range map[string][]byte{
		"manifest":     g.Manifest.Marshal(),
		"key-1":        r.keys[0].Marshal(),
		"key-2":        r.keys[1].Marshal(),
		"request.txt":  (&Papers{Request: r.request, Offers: r.offers(), Message: []byte("message")}).Encode(),
		"approval.txt": (&Envelope{Request: r.request.Hash(), Decision: r.approval(2)}).Encode(),
	} {
		check(t, os.WriteFile(filepath.Join("testdata", "v1", name), data, 0o600))
	}
}

func fixtureCall(t testing.TB) (*Papers, *Call) {
	t.Helper()
	m, err := group.ParseManifest(fixture(t, "manifest"))
	check(t, err)
	papers, err := DecodePapers(fixture(t, "request.txt"))
	check(t, err)
	subject, err := ForSigning(m, papers.Request)
	check(t, err)
	call, err := NewCall(subject, papers.Offers)
	check(t, err)
	return papers, call
}

// TestVersion1 runs on synctest's clock, on which the fixture's request is open.
func TestVersion1(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		if *update {
			writeFixtures(t)
		}
		papers, call := fixtureCall(t)
		check(t, papers.Request.CheckMessage(call.subject.manifest, bytes.NewReader(papers.Message)))
		r := &round{t: t, call: call}
		for i, name := range []string{"key-1", "key-2"} {
			key, err := ParseKey(fixture(t, name))
			check(t, err)
			r.boxes[i] = NewBox(call, key)
		}
		envelope, err := DecodeEnvelope(fixture(t, "approval.txt"))
		check(t, err)
		if d := r.deliver(envelope.Decision); !r.boxes[0].find(d.Hash).valid() || envelope.Request != papers.Request.Hash() {
			t.Error("the stored approval is not valid")
		}
	})
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	file := string(fixture(t, "approval.txt"))
	utf16, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(file, "\n", "\r\n"))
	check(t, err)
	for name, saved := range map[string]string{"BOM": "\uFEFF" + file, "UTF-16": utf16, "mail": "Here it is:\n\n" + file + "\n-- \nAda\n"} {
		if e, err := DecodeEnvelope([]byte(saved)); err != nil || string(e.Encode()) != file {
			t.Errorf("%s: %v", name, err)
		}
	}
	for name, saved := range map[string]string{"empty": "", "cut": file[:len(file)/2], "a request": string(fixture(t, "request.txt"))} {
		if _, err := DecodeEnvelope([]byte(saved)); fault.ExitStatus(err) != 2 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestEmptyMessageIsNotAMissingOne(t *testing.T) {
	papers, _ := fixtureCall(t)
	for _, message := range [][]byte{nil, {}} {
		papers.Message = message
		got, err := DecodePapers(papers.Encode())
		check(t, err)
		if (got.Message == nil) != (message == nil) {
			t.Errorf("%#v came back as %#v", message, got.Message)
		}
	}
}

// FuzzParsers requires that nothing but the genuine records is accepted.
func FuzzParsers(f *testing.F) {
	papers, call := fixtureCall(f)
	envelope, err := DecodeEnvelope(fixture(f, "approval.txt"))
	check(f, err)
	for _, seed := range [][]byte{papers.Encode(), envelope.Encode(), envelope.Decision, papers.Offers[0], fixture(f, "key-1")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		synctest.Test(t, func(t *testing.T) {
			if _, err := call.Verify(data); (err == nil) != bytes.Equal(data, envelope.Decision) {
				t.Errorf("as a decision: %v", err)
			}
		})
		if _, err := call.subject.verifyOffer(1, data); (err == nil) != bytes.Equal(data, papers.Offers[0]) {
			t.Errorf("as an offer: %v", err)
		}
		if key, err := ParseKey(data); err == nil && !bytes.Equal(key.Marshal(), data) {
			t.Error("a key has two encodings")
		}
		if p, err := DecodePapers(data); err == nil {
			_, err = DecodePapers(p.Encode())
			check(t, err)
		}
		if e, err := DecodeEnvelope(data); err == nil {
			_, err = DecodeEnvelope(e.Encode())
			check(t, err)
		}
	})
}
