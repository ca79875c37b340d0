package request

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/mldsa"
)

const (
	format  = "quorate-request"
	version = 1

	maxMessage = 1 << 62
	maxMillis  = 1 << 47 // beyond the year 6000
)

func (r *Request) body() *wire.Writer {
	w := wire.NewWriter(group.PublicIdentitySize+512).Header(format, version)
	w.Fixed(r.ID[:]).Fixed(r.Manifest[:]).Fixed(r.Client.Bytes())
	w.Bool(r.External).Uint8(uint8(r.PreHash)).String(r.Context).Uint64(uint64(r.Size)).Fixed(r.SHA256[:]).Fixed(r.Mu[:])
	return w.String(r.Name).String(r.Reason).Uint64(uint64(r.Created.UnixMilli())).Uint64(uint64(r.Deadline.UnixMilli()))
}

// Marshal encodes the request with its signature.
func (r *Request) Marshal() []byte { return r.body().Fixed(r.Signature).Finish() }

// Parse reads what Marshal wrote. It does not Verify it.
func Parse(data []byte) (*Request, error) {
	in, r := wire.NewReader(data), new(Request)
	in.Header(format, version)
	in.Fixed(r.ID[:])
	in.Fixed(r.Manifest[:])
	r.Client = group.ReadPublicIdentity(in)
	r.External, r.PreHash, r.Context = in.Bool(), mldsa.PreHash(in.Uint8()), in.String(mldsa.MaxContextSize)
	size := in.Uint64()
	in.Fixed(r.SHA256[:])
	in.Fixed(r.Mu[:])
	r.Name, r.Reason = in.String(MaxName), in.String(MaxReason)
	created, deadline := in.Uint64(), in.Uint64()
	r.Signature = bytes.Clone(in.Next(group.SignatureSize))
	switch {
	case !r.PreHash.Valid():
		in.Fail("the pre-hash is unknown")
	case size > maxMessage, deadline > maxMillis, created > deadline:
		in.Fail("the size or a time is out of range")
	case r.External && (r.PreHash != mldsa.Pure || r.Context != "" || size != 0 || r.SHA256 != [sha256.Size]byte{}):
		in.Fail("an external μ comes with claims about its message")
	}
	if err := in.Finish(); err != nil {
		return nil, fault.Input(fmt.Errorf("cannot read the request: %w", err))
	}
	r.Size, r.Created, r.Deadline = int64(size), time.UnixMilli(int64(created)), time.UnixMilli(int64(deadline))
	r.keepHash()
	return r, nil
}
