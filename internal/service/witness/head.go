// Package witness is what members keep of one another: the signed head of each
// one's audit log, which also carries its name. See docs/audit.md.
package witness

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
)

const (
	headFormat = "quorate-audit-head"
	headTag    = "audit/head"
	version    = 1

	maxHeadSize = group.SignatureSize + 256
)

// A Head is a member's word on how far its audit log has come.
type Head struct {
	Claim
	// Time is by the member's clock, to the second.
	Time time.Time

	signature []byte
}

// A Claim is the part of a Head that says something new when it changes.
type Claim struct {
	Epoch    uint64
	Manifest digest.Digest
	Party    group.Party
	Name     string
	audit.Checkpoint
}

// Sign returns the head of a claim that is made now.
func (c Claim) Sign(id *group.Identity) (h *Head, err error) {
	h = &Head{Claim: c, Time: time.Unix(time.Now().Unix(), 0).UTC()}
	h.signature, err = id.Sign(headTag, digest.Of(headTag, h.body().Finish()))
	return h, err
}

func (h *Head) body() *wire.Writer {
	w := new(wire.Writer).Header(headFormat, version).Uint64(h.Epoch).Fixed(h.Manifest[:])
	w.Uint8(uint8(h.Party.Role)).Uint8(uint8(h.Party.Index)).String(h.Name)
	return w.Uint64(h.Size).Fixed(h.Root[:]).Uint64(uint64(h.Time.Unix()))
}

// Marshal encodes the head with its signature.
func (h *Head) Marshal() []byte { return h.body().Fixed(h.signature).Finish() }

// ParseHead reads what Marshal wrote. It does not Verify it.
func ParseHead(data []byte) (*Head, error) {
	in, h := wire.NewReader(data), new(Head)
	in.Header(headFormat, version)
	h.Epoch = in.Uint64()
	in.Fixed(h.Manifest[:])
	h.Party = group.Party{Role: group.Role(in.Uint8()), Index: int(in.Uint8())}
	h.Name, h.Size = in.String(group.MaxMemberName), in.Uint64()
	in.Fixed(h.Root[:])
	seconds := in.Uint64()
	h.Time, h.signature = time.Unix(int64(seconds), 0).UTC(), bytes.Clone(in.Next(group.SignatureSize))
	if seconds > 1<<37 || group.CheckMemberName(h.Name) != nil {
		in.Fail("its time or its name is unfit")
	}
	if err := in.Finish(); err != nil {
		return nil, fmt.Errorf("cannot read a signed head: %w", err)
	}
	return h, nil
}

// Verify checks that party p of m signed the head.
func (h *Head) Verify(m *group.Manifest, p group.Party) error {
	id := m.Identity(p)
	if id == nil || h.Party != p || h.Manifest != m.Hash() || h.Epoch != m.Epoch {
		return errors.New("the head is another member's, or of another epoch")
	}
	return id.Verify(headTag, digest.Of(headTag, h.body().Finish()), h.signature)
}
