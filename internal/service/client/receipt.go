package client

import (
	"context"
	"errors"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/service/receiptclient"
)

// Receipt collects the signers' statements on a signature that this client asked
// for, and returns them with the receipt's file. It may be incomplete.
func (c *Client) Receipt(ctx context.Context, signed *Result) (r *receipt.Receipt, file []byte, err error) {
	if !c.Session().Identity.Public().Equal(signed.Request.Client) {
		return nil, nil, fault.Input(errors.New("only the client that made a request can collect its receipt; give that client's home"))
	}
	err = c.Do(ctx, func(s *Session) error {
		collect := func(m *group.Manifest) (*receipt.Receipt, error) {
			return receiptclient.Collector{Manifest: m, Dial: s.Dial, Local: s.Local != nil}.Collect(ctx, signed.Request, signed.Signature, signed.Signers)
		}
		// The servers hold statements that were made in the request's own epoch.
		if s.Manifest.Profile == group.ProfileAsync && signed.Request.Manifest != s.Manifest.Hash() {
			if then := c.pastManifest(signed.Request.Manifest); then != nil {
				if r, err = collect(then); err == nil {
					return nil
				}
			}
		}
		r, err = collect(s.Manifest)
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	file, err = r.Seal(c.Session().Identity)
	return r, file, err
}

// pastManifest returns one that the home has had, or nil.
func (c *Client) pastManifest(hash digest.Digest) *group.Manifest {
	home := c.home.Load()
	if home == nil {
		return nil
	}
	numbers, _ := home.Certified() // without them it has none
	for _, n := range slices.Backward(numbers) {
		if e, err := home.Epoch(n); err == nil && e.Manifest.Hash() == hash {
			return e.Manifest
		}
	}
	return nil
}
