// Package mldsatest gives tests signatures to reproduce: NIST's ACVP sigGen
// cases, and deterministic signatures by crypto/mldsa. A protocol that is fed
// a case's nonces must output its signature byte for byte.
package mldsatest

import (
	"bytes"
	stdmldsa "crypto/mldsa"
	"crypto/sha3"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"testing"

	"github.com/quorate/quorate/internal/dev/vectors"
	"github.com/quorate/quorate/internal/key/mldsa"
)

// A Case is one signature with all that determines it.
type Case struct {
	Name      string
	Key       *mldsa.PrivateKey
	Mu        [mldsa.MuSize]byte
	NonceSeed [64]byte // ρ″
	Signature []byte
}

// Nonce returns the y of an attempt, counted from 0.
func (c *Case) Nonce(attempt int) []mldsa.Poly {
	p := c.Key.Public.Params()
	y := make([]mldsa.Poly, p.L)
	p.ExpandMask(y, &c.NonceSeed, attempt*p.L)
	return y
}

func h64(parts ...[]byte) [64]byte {
	return [64]byte(sha3.SumSHAKE256(slices.Concat(parts...), 64))
}

// kOfSeed returns the K that FIPS 204, Algorithm 6 derives from a seed.
func kOfSeed(p *mldsa.Params, seed []byte) []byte {
	return sha3.SumSHAKE256(slices.Concat(seed, []byte{byte(p.K), byte(p.L)}), 128)[96:]
}

// StdCase returns crypto/mldsa's deterministic signature of a message under a
// key, both derived from n.
func StdCase(t testing.TB, p *mldsa.Params, n int) *Case {
	t.Helper()
	name := fmt.Sprintf("%s/%d", p, n)
	seed := sha3.Sum256([]byte(name))
	std, err := stdmldsa.NewPrivateKey(p.Std(), seed[:])
	must(t, err)
	c := &Case{Name: name, Key: mldsa.NewKeyFromSeed(p, &seed)}
	c.Signature, err = std.SignDeterministic([]byte(name), &stdmldsa.Options{})
	must(t, err)
	tr := h64(std.PublicKey().Bytes())
	c.Mu = h64(tr[:], []byte{0, 0}, []byte(name))
	c.NonceSeed = h64(kOfSeed(p, seed[:]), make([]byte, 32), c.Mu[:])
	return c
}

// SigGenCases returns all ACVP sigGen cases.
func SigGenCases(t testing.TB) []*Case {
	t.Helper()
	tests := append(ReadACVP(t, "sigGen-seed"), ReadACVP(t, "sigGen-expanded")...)
	cases := make([]*Case, len(tests))
	for i, test := range tests {
		c := &Case{Name: test.Name, Signature: test.Signature}
		var k []byte
		if test.Seed != nil {
			c.Key, k = mldsa.NewKeyFromSeed(test.Params, (*[32]byte)(test.Seed)), kOfSeed(test.Params, test.Seed)
		} else {
			key, err := mldsa.ParseExpandedKey(test.Params, test.SK)
			must(t, err)
			c.Key, k = key, test.SK[32:64]
		}
		var rnd [32]byte
		copy(rnd[:], test.Rnd)
		c.Mu = test.ComputeMu(t, c.Key.Public.VerifyingKey)
		c.NonceSeed = h64(k, rnd[:], c.Mu[:])
		cases[i] = c
	}
	return cases
}

// Hex is a byte string that JSON holds in hexadecimal.
type Hex []byte

// UnmarshalText implements [encoding.TextUnmarshaler].
func (h *Hex) UnmarshalText(text []byte) (err error) {
	*h, err = hex.AppendDecode(nil, text)
	return err
}

// ACVPTest is one test of an ACVP file, with the settings of its group.
type ACVPTest struct {
	Name   string        `json:"-"`
	Params *mldsa.Params `json:"-"`

	TcID                             int
	Seed, PK, SK, Rnd                Hex
	Message, Context, Mu, Signature  Hex
	HashAlg, Reason                  string
	TestPassed                       bool
	internal, preHashed, hasExternal bool
}

// ReadACVP returns the tests of a file such as "keyGen" or "sigVer".
func ReadACVP(t testing.TB, file string) []*ACVPTest {
	t.Helper()
	var suite struct {
		TestGroups []struct {
			ParameterSet, SignatureInterface, PreHash string
			ExternalMu                                bool
			Tests                                     []*ACVPTest
		}
	}
	must(t, json.Unmarshal(vectors.Read(t, "acvp/"+file+".json.gz"), &suite))
	var tests []*ACVPTest
	for _, g := range suite.TestGroups {
		p, err := mldsa.ParamsByName(g.ParameterSet)
		must(t, err)
		for _, test := range g.Tests {
			test.Name, test.Params = fmt.Sprintf("%s/%s/%d", file, p, test.TcID), p
			test.internal, test.preHashed, test.hasExternal = g.SignatureInterface == "internal", g.PreHash == "preHash", g.ExternalMu
		}
		tests = append(tests, g.Tests...)
	}
	return tests
}

// ComputeMu returns the test's μ through whichever interface the test uses.
func (test *ACVPTest) ComputeMu(t testing.TB, vk *mldsa.VerifyingKey) [mldsa.MuSize]byte {
	t.Helper()
	if test.hasExternal {
		return [mldsa.MuSize]byte(test.Mu)
	}
	if test.internal {
		tr := vk.Tr()
		return h64(tr[:], test.Message)
	}
	h := mldsa.Pure
	if test.preHashed {
		var err error
		h, err = mldsa.PreHashByName(test.HashAlg)
		must(t, err)
	}
	m, err := vk.NewMu(h, string(test.Context))
	must(t, err)
	_, err = m.Write(test.Message)
	must(t, err)
	return m.Sum()
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Verdicts returns what the two range checks of FIPS 204, Algorithm 7, say
// of each attempt of c, up to the one that is its signature.
func (c *Case) Verdicts() (verdicts []bool) {
	pk := c.Key.Public
	p := pk.Params()
	for {
		y := c.Nonce(len(verdicts))
		w, w1, cs2, z := make([]mldsa.Poly, p.K), make([]mldsa.Poly, p.K), make([]mldsa.Poly, p.K), make([]mldsa.Poly, p.L)
		pk.Mul(w, y)
		p.HighBits(w1, w)
		challenge := p.Challenge(&c.Mu, w1)
		challenge.MulNTT(z, mldsa.Transformed(c.Key.Secret.S1))
		challenge.MulNTT(cs2, mldsa.Transformed(c.Key.Secret.S2))
		mldsa.Add(z, z, y)
		mldsa.Sub(w, w, cs2)
		verdicts = append(verdicts, p.Accepts(z, w))
		if bytes.Equal(challenge.Seed, c.Signature[:len(challenge.Seed)]) {
			return verdicts
		}
	}
}
