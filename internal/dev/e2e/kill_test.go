//go:build linux

package e2e

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"sync"
	"testing"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/client"
)

// Every daemon is killed while requests are under way. Each signature that a
// client has got must be in the logs of all who made it.
func TestAuditLogsOutliveAKill(t *testing.T) {
	const callers, enough = 8, 40
	g := keygen(t, 3, 5).Start()
	c := g.Client()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	signed := make(chan *client.Result)
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for {
				result, err := sign(ctx, c, nil)
				if errors.Is(err, errInvalid) {
					t.Error(err)
				}
				if err != nil {
					return
				}
				signed <- result
			}
		})
	}
	go func() {
		wg.Wait()
		close(signed)
	}()
	var results []*client.Result
	for result := range signed {
		if results = append(results, result); len(results) == enough {
			for _, p := range g.Manifest.Parties() {
				g.Daemon(p).Kill()
			}
			stop()
		}
	}
	if len(results) < enough {
		t.Fatalf("signing ended after %d signatures, before the kill", len(results))
	}
	checkAuditLogs(t, g, results)
}

func checkAuditLogs(t *testing.T, g *daemontest.Group, results []*client.Result) {
	t.Helper()
	allowed := map[group.Party]map[string]string{} // request → μ
	for _, p := range g.Manifest.Parties() {
		allowed[p] = map[string]string{}
		for _, e := range g.Audit(p) {
			if e.Event == audit.Allowed {
				allowed[p][e.Request] = hex.EncodeToString(e.Mu)
			}
			if e.Operation == "blame" {
				t.Errorf("an honest signer was blamed: %s", e.Detail)
			}
		}
	}
	for _, r := range results {
		parties := []group.Party{coordinator}
		for _, i := range r.Signers {
			parties = append(parties, signer(i))
		}
		if len(slices.Compact(r.Signers)) != g.Manifest.Threshold {
			t.Errorf("request %s was signed by %v", r.Request.ID, r.Signers)
		}
		for _, p := range parties {
			if allowed[p][r.Request.ID.String()] != hex.EncodeToString(r.Request.Mu[:]) {
				t.Errorf("request %s is not in the audit log of %s", r.Request.ID, p)
			}
		}
	}
}
