// Package transport carries calls and links between the parties of a group.
//
// Over a network it is gRPC on TLS 1.3, with a hybrid ML-KEM key exchange and
// ML-DSA identities that both ends pin. Within one process, [Memory] reaches
// the same [Server] without TLS. Either way a call passes the same checks
// before its handler runs: who is calling, what its role allows, which epoch
// it is in, and how much it has asked for already. See docs/service.md.
package transport

import (
	"context"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// Access is a set of the standings that a peer can have.
type Access uint8

// The standings.
const (
	Signers Access = 1 << iota
	Coordinator
	Servers
	// Clients are the identities that this party's policy lists.
	Clients
	// Guests are named by a ceremony under way, and not by the current manifest.
	Guests
	// Retired identities were members in an earlier epoch.
	Retired
	// Strangers have claimed no standing; see [Target].
	Strangers

	// Members are the parties that the current manifest names.
	Members = Signers | Coordinator | Servers
	// Anyone is every peer whose identity this party knows.
	Anyone = Members | Clients | Guests | Retired
)

// AccessOf is the standing of a party that is in good standing in that role.
func AccessOf(role group.Role) Access {
	switch role {
	case group.RoleSigner:
		return Signers
	case group.RoleCoordinator:
		return Coordinator
	case group.RoleServer:
		return Servers
	default:
		return Clients
	}
}

// A Peer is an authenticated caller.
type Peer struct {
	// Access is its standing.
	Access Access
	// Party is its place in the manifest or proposal that names it.
	Party group.Party
	// Name is for logs and errors: the party, or a client's name in the policy.
	Name string
	// Identity is the key that it proved. The Server fills it in, except for a stranger.
	Identity *group.PublicIdentity
}

// A Directory tells a Server who it is and who may call it. Its answers may
// change at any time, and it is asked at every call.
type Directory interface {
	// Identities are the keys that this party may prove, the current one first.
	Identities() []*group.Identity
	// Lookup returns the standing of an identity, or false if it has none.
	Lookup(id *group.PublicIdentity) (Peer, bool)
}

// A Target is a party to call.
type Target struct {
	Address string
	// Identity is the key that the party must prove. With nil any key is taken,
	// which suits only the fetching of public data that proves itself.
	Identity *group.PublicIdentity
	// AsStranger calls with no standing, whether or not the party knows the
	// caller. It reaches only the methods that allow Strangers.
	AsStranger bool
	// Key, from [KeyOf], tells a shared port whom a caller means that pins nobody.
	Key digest.Digest
	// MaxFrame, if set, lowers the limit on the frames of a link with the party.
	MaxFrame int
}

type callKey struct{}

// PeerOf returns the caller, given a handler's context.
func PeerOf(ctx context.Context) Peer {
	if call, ok := ctx.Value(callKey{}).(*timedStream); ok {
		return call.peer
	}
	return Peer{}
}
