package node

import (
	"fmt"
	"log/slog"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/policy"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// OpenEnv returns the party of an unlocked home for one command, beside its
// daemon or without one. It runs no service, cannot be called, and connects to
// nobody until it is asked to. release wipes its share and closes its audit log.
func OpenEnv(home *store.Home, network transport.Network) (env *party.Env, release func() error, err error) {
	host := &party.Host{Home: home, Log: slog.New(slog.DiscardHandler), Network: network}
	e, err := loadEpoch(host)
	if err != nil {
		return nil, nil, err
	}
	if env = e.env; env == nil {
		return nil, nil, fault.Input(fmt.Errorf("%s is not the home of a member of the group; give one such as DIR/signer-1", home.Dir()))
	}
	host.Env = func() *party.Env { return env }
	if host.Policy, err = policy.Open(home.Path(store.PolicyFile)); err == nil {
		host.Audit, err = audit.Open(home.Path(store.AuditFile))
	}
	if err != nil {
		env.Share.Wipe()
		return nil, nil, err
	}
	return env, func() error {
		env.Dialer.Close()
		env.Share.Wipe()
		return host.Audit.Close()
	}, nil
}
