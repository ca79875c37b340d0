package servicetest

import (
	"crypto/mldsa"
	"fmt"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/group/grouptest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

// A Client is a real client, on a machine of its own.
type Client struct {
	*client.Client
	Machine *Machine
}

// Client returns the group's first client, which every policy names "client".
func (g *Group) Client() *Client { return g.client }

// AddClient returns a new client, which every member's policy knows by name.
func (g *Group) AddClient(name string) *Client {
	g.t.Helper()
	c := g.Stranger(name)
	for _, m := range g.Members() {
		edit, err := policy.AddClient(m.Home.Path(store.PolicyFile), name, c.Session().Identity.Public().Fingerprint())
		g.check(err)
		g.check(edit.Save())
	}
	return c
}

// Stranger returns a new client that no policy knows.
func (g *Group) Stranger(name string) *Client {
	g.t.Helper()
	manifest, peers := g.Manifest(), config.Addresses{}
	for _, p := range manifest.Parties() {
		peers[p] = g.holder(manifest, p).Address()
	}
	return g.newClient(name, grouptest.Identity(g.t), manifest, peers)
}

// Revoke revokes a client in this machine's policy.
func (m *Machine) Revoke(c *Client) {
	m.group.t.Helper()
	edit, err := policy.RevokeClient(m.Home.Path(store.PolicyFile), c.Machine.Name)
	m.group.check(err)
	m.group.check(edit.Save())
}

func (g *Group) newClient(name string, id *group.Identity, manifest *group.Manifest, peers config.Addresses) *Client {
	g.t.Helper()
	m := g.newMachine(name)
	m.furnish(manifest, &group.Secrets{Party: group.Client, Identity: id}, config.Layout{Peers: peers})
	c, err := client.Open(m.Home, m.Network())
	g.check(err)
	return &Client{c, m}
}

// TrySign has a message signed, by the given signers or else by any, and checks
// the signature with the standard library under the key of the first epoch.
func (c *Client) TrySign(message string, with ...int) (*client.Result, error) {
	g := c.Machine.group
	result, err := c.Sign(g.life, request.Input{Message: request.Bytes([]byte(message))}, client.Options{With: with})
	if err != nil {
		return nil, err
	}
	params := map[string]mldsa.Parameters{"ML-DSA-44": mldsa.MLDSA44(), "ML-DSA-65": mldsa.MLDSA65(), "ML-DSA-87": mldsa.MLDSA87()}
	key, err := mldsa.NewPublicKey(params[g.options.Params.String()], g.Dealt.Manifest.Key.Bytes())
	if err == nil {
		err = mldsa.Verify(key, []byte(message), result.Signature, nil)
	}
	if err != nil {
		g.t.Errorf("the client took a bad signature: %v", err)
		return nil, fmt.Errorf("bad signature: %w", err)
	}
	return result, nil
}

// MustSign is TrySign for a request that must succeed.
func (c *Client) MustSign(message string, with ...int) *client.Result {
	c.Machine.group.t.Helper()
	result, err := c.TrySign(message, with...)
	c.Machine.group.check(err)
	return result
}
