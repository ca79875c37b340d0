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
	Mbits      int     `json:"mbits,omitempty"`
	// Pairwise is how many of all the signatures that engine made.
	Pairwise  int        `json:"pairwise"`
	Sustained *sustained `json:"sustained,omitempty"`
}

type sustained struct {
	Seconds    float64 `json:"seconds"`
	Signatures int     `json:"signatures"`
	Rate       float64 `json:"per_second"`
	Median     float64 `json:"median_ms"`
	Slowest    float64 `json:"slowest_ms"`
}

func (r result) String() string {
	text := fmt.Sprintf("mpc %d-of-%d at %.1f ms round trip", r.Threshold, r.Signers, r.RoundTrip)
	if r.Mbits > 0 {
		text += fmt.Sprintf(" and %d Mbit/s", r.Mbits)
	}
	text += fmt.Sprintf(", from a warm pool: median %.0f ms of %d signatures (%.0f to %.0f ms)\n", r.Median, r.Signatures, r.Fastest, r.Slowest)
	if s := r.Sustained; s != nil {
		text += fmt.Sprintf("without a pause: %d signatures in %.0f s, %.2f a second, median %.0f ms, slowest %.0f ms\n", s.Signatures, s.Seconds, s.Rate, s.Median, s.Slowest)
	}
	return text + fmt.Sprintf("the pairwise engine made %d of them all\n", r.Pairwise)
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

	r := result{Threshold: *threshold, Signers: *signers, Signatures: *signatures, Mbits: *mbits}
	count := 0
	sign := func() (milliseconds float64, err error) {
		count++
		message, start := fmt.Append(nil, "message ", count), time.Now()
		signed, err := c.Sign(ctx, request.Input{Message: request.Bytes(message)}, client.Options{})
		if err != nil {
			return 0, err
		}
		if len(signed.Signers) == *threshold {
			r.Pairwise++
		}
		return time.Since(start).Seconds() * 1000, mldsa.Verify(c.Manifest().Key.Std(), message, signed.Signature, nil)
	}

	var pings, times []float64
	for range *signatures {
		if err := awaitFullPool(ctx, c); err != nil {
			return err
		}
		start := time.Now()
		if err := party.Ping(ctx, c.Session().Dial(group.Signer(2)), time.Minute); err != nil {
			return err
		}
		pings = append(pings, time.Since(start).Seconds()*1000)
		took, err := sign()
		if err != nil {
			return err
		}
		times = append(times, took)
	}
	r.RoundTrip, r.Median, r.Fastest, r.Slowest = median(pings), median(times), slices.Min(times), slices.Max(times)
	if *sustain > 0 {
		if r.Sustained, err = signWithoutPause(sign); err != nil {
			return err
		}
	}
	if *asJSON {
		return json.NewEncoder(os.Stdout).Encode(r)
	}
	_, err = fmt.Print(r)
	return err
}

func signWithoutPause(sign func() (milliseconds float64, err error)) (*sustained, error) {
	var times []float64
	start := time.Now()
	for time.Since(start) < *sustain {
		took, err := sign()
		if err != nil {
			return nil, err
		}
		times = append(times, took)
	}
	seconds := time.Since(start).Seconds()
	return &sustained{seconds, len(times), float64(len(times)) / seconds, median(times), slices.Max(times)}, nil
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
