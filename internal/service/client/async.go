package client

import (
	"context"
	"errors"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/asyncclient"
	"github.com/quorate/quorate/internal/service/party"
)

// signByApproval files req and waits. In a local group it also approves, for as
// many of the homes present as it takes.
func signByApproval(ctx context.Context, s *Session, req *request.Request, message *request.Message, o Options) (*party.Signed, error) {
	options := asyncclient.Options{Progress: o.Progress}
	if s.Local != nil {
		options.Local = &asyncclient.Local{Signers: o.With, Approve: func(signer int) error { return s.Local.Approve(ctx, signer, req, message) }}
	} else if len(o.With) > 0 {
		return nil, fault.Input(errors.New("in profile async any signers may approve, so the client cannot choose them; leave out --with"))
	}
	if s.Local == nil {
		options.Filed = o.Filed
	}
	return asyncclient.New(s.Manifest, s.dialKeeper).Sign(ctx, req, message, options)
}
