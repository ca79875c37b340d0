package request

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/mldsa"
)

func newRequest(t testing.TB, m *group.Manifest, job Input) *Request {
	t.Helper()
	r, err := New(t.Context(), m, grouptest.Identity(t), job, time.Minute)
	if err == nil {
		r, err = Parse(r.Marshal())
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestEveryFieldIsSigned(t *testing.T) {
	m := grouptest.Deal(t, group.ProfileMPC, 2, 2).Manifest
	good := newRequest(t, m, Input{Message: Bytes([]byte("hello")), Context: "c", Reason: "why"})
	if err := good.Verify(m, time.Now()); err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*Request){
		"id":       func(r *Request) { r.ID[0] ^= 1 },
		"client":   func(r *Request) { r.Client = m.Members[0].Identity },
		"pre-hash": func(r *Request) { r.PreHash = mldsa.SHA512 },
		"context":  func(r *Request) { r.Context = "d" },
		"size":     func(r *Request) { r.Size++ },
		"SHA-256":  func(r *Request) { r.SHA256[0] ^= 1 },
		"μ":        func(r *Request) { r.Mu[0] ^= 1 },
		"name":     func(r *Request) { r.Name = "x" },
		"reason":   func(r *Request) { r.Reason = "x" },
		"created":  func(r *Request) { r.Created = r.Created.Add(time.Second) },
		"deadline": func(r *Request) { r.Deadline = r.Deadline.Add(time.Second) },
	} {
		r := *good
		change(&r)
		if err := r.Verify(m, time.Now()); !errors.Is(err, group.ErrBadSignature) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	if err := good.Verify(m, good.Deadline); !errors.Is(err, ErrExpired) {
		t.Errorf("late: got %v", err)
	}
	if err := good.Verify(m, time.Now().Add(-2*MaxWindow)); err == nil {
		t.Error("a deadline far ahead was accepted")
	}
	if err := good.Verify(grouptest.Deal(t, group.ProfileMPC, 2, 2).Manifest, time.Now()); !errors.Is(err, ErrOtherManifest) {
		t.Errorf("foreign: got %v", err)
	}
}

func TestASubstitutedMessageIsRefused(t *testing.T) {
	m := grouptest.Deal(t, group.ProfileMPC, 2, 2).Manifest
	good := newRequest(t, m, Input{Message: Bytes([]byte("hello"))})
	evil := newRequest(t, m, Input{Message: Bytes([]byte("evil!"))})
	if err := good.CheckMessage(m, strings.NewReader("hello")); err != nil {
		t.Fatal(err)
	}
	otherMu, otherSum, otherSize := *good, *good, *good
	otherMu.Mu, otherSum.SHA256, otherSize.Size = evil.Mu, evil.SHA256, 6
	for i, r := range []*Request{evil, &otherMu, &otherSum, &otherSize} {
		if err := r.CheckMessage(m, strings.NewReader("hello")); !errors.Is(err, ErrOtherMessage) {
			t.Errorf("case %d: got %v", i, err)
		}
	}
}

func TestExternalMuNeedsTheKeysOptIn(t *testing.T) {
	plan := group.Plan{Profile: group.ProfileMPC, Threshold: 2, Signers: 2, ExternalMu: true}
	m, job := grouptest.DealParams(t, mldsa.MLDSA44, plan).Manifest, Input{Mu: new([mldsa.MuSize]byte)}
	r := newRequest(t, m, job)
	if err := r.Verify(m, time.Now()); err != nil {
		t.Fatal(err)
	}
	m.ExternalMu = false // as if the client had skipped its own check
	if err := r.Verify(m, time.Now()); !errors.Is(err, ErrNoExternalMu) {
		t.Errorf("got %v", err)
	}
	r.Context = "unchecked"
	if _, err := Parse(r.Marshal()); err == nil {
		t.Error("a context that nobody can check was accepted")
	}
}

func TestContextLimit(t *testing.T) {
	for size, status := range map[int]int{0: 0, 255: 0, 256: 2} {
		if err := (Input{Message: Bytes(nil), Context: strings.Repeat("x", size)}).Check(); fault.ExitStatus(err) != status {
			t.Errorf("%d bytes: got %v", size, err)
		}
	}
}

func TestSpooledMessagesReadTwice(t *testing.T) {
	for _, size := range []int{0, spoolInMemory, spoolInMemory + 1} {
		want := bytes.Repeat([]byte{7}, size)
		m, err := Spool(bytes.NewReader(want))
		if err != nil {
			t.Fatal(err)
		}
		for range 2 {
			if got, err := io.ReadAll(m.Open()); err != nil || !bytes.Equal(got, want) {
				t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
			}
		}
		if err := m.Close(); err != nil {
			t.Error(err)
		}
	}
}

func fixture(t testing.TB) []byte {
	t.Helper()
	data, err := os.ReadFile("testdata/v1.request")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func TestVersion1StillVerifies(t *testing.T) {
	m, err := group.ReadManifest("../../home/store/testdata/v1/signer-1/epochs/1/group.json")
	if err != nil {
		t.Fatal(err)
	}
	r, err := Parse(fixture(t))
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(r.Verify(m, r.Created), r.CheckMessage(m, strings.NewReader("fixture"))); err != nil {
		t.Error(err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fixture(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, err := Parse(data); err == nil && !bytes.Equal(r.Marshal(), data) {
			t.Error("a request has two encodings")
		}
	})
}
