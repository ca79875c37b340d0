package main

import (
	"context"
	"crypto/mldsa"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/party"
	"github.com/quorate/quorate/internal/transport"
)

// result has times in milliseconds.
type result struct {
	Threshold  int     `json:"threshold"`
	Signers    int     `json:"signers"`
	Signatures int     `json:"signatures"`
	RoundTrip  float64 `json:"round_trip_ms"` // measured, by ping
	Median     float64 `json:"median_ms"`
	Fastest    float64 `json:"fastest_ms"`
	Slowest    float64 `json:"slowest_ms"`
}

func measure(ctx context.Context, dir string) error {
	home, err := store.Open(store.Dir(dir))
	if err != nil {
		return err
	}
	if err := home.Unlock(nil); err != nil {
		return err
	}
	c, err := client.Open(home, transport.TCP{})
	if err != nil {
		return err
	}
	defer func() { _ = c.Close() }()

	var pings, times []float64
	for i := range *signatures {
		if err := awaitFullPool(ctx, c); err != nil {
			return err
		}
		start := time.Now()
		if err := party.Ping(ctx, c.Session().Dial(group.Signer(2)), time.Minute); err != nil {
			return err
		}
		pings = append(pings, time.Since(start).Seconds()*1000)

		message := fmt.Append(nil, "message ", i)
		start = time.Now()
		signed, err := c.Sign(ctx, request.Input{Message: request.Bytes(message)}, client.Options{})
		if err != nil {
			return err
		}
		times = append(times, time.Since(start).Seconds()*1000)
		if err := mldsa.Verify(c.Manifest().Key.Std(), message, signed.Signature, nil); err != nil {
			return err
		}
	}
	r := result{*threshold, *signers, len(times), median(pings), median(times), slices.Min(times), slices.Max(times)}
	if *asJSON {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	_, err = fmt.Printf("mpc %d-of-%d at %.1f ms round trip, from a warm pool: median %.0f ms of %d signatures (%.0f to %.0f ms)\n",
		r.Threshold, r.Signers, r.RoundTrip, r.Median, r.Signatures, r.Fastest, r.Slowest)
	return err
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// awaitFullPool waits until signer 1 has prepared all that it means to.
func awaitFullPool(ctx context.Context, c *client.Client) error {
	for {
		leader := c.Status(ctx, time.Minute).Parties[0]
		for _, d := range leader.Details {
			var ready, target int
			if _, err := fmt.Sscanf(d.Value, "%d of %d attempts ready", &ready, &target); err == nil && target > 0 && ready >= target {
				return nil
			}
		}
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			return fmt.Errorf("the pool did not fill: %s %v", leader.Problem, leader.Details)
		}
	}
}
