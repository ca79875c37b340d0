package epochsvc

import (
	"context"
	"crypto/rand"
	"fmt"
	"math/big"
	"time"

	"github.com/quorate/quorate/internal/base/timespan"
	"github.com/quorate/quorate/internal/service/party"
)

const (
	// sinceFile holds an epoch's number, and when the schedule first saw it.
	sinceFile = "refresh.since"
	// scheduledWindow is how long a scheduled refresh waits for consents.
	scheduledWindow = time.Hour
	// longestRetry bounds the pause after a scheduled refresh has failed.
	longestRetry = 10 * time.Minute
)

// keepSchedule proposes a refresh whenever the epoch is as old as refresh_every
// in config.toml, until ctx ends.
func (s *Service) keepSchedule(ctx context.Context) {
	for pause := time.Second; timespan.Sleep(ctx, pause); {
		pause = time.Second
		env := s.host.Env()
		if env == nil || env.Config.RefreshEvery == 0 || s.seated.Load() != nil {
			continue
		}
		since, err := epochSince(env)
		if err == nil && time.Since(since) >= env.Config.RefreshEvery {
			err = scheduledRefresh(ctx, env)
		}
		if err != nil && ctx.Err() == nil {
			// The jitter parts two members that have the same schedule.
			pause = min(env.Config.RefreshEvery, longestRetry)
			pause = pause/2 + time.Duration(anyBelow(int64(pause/2)))
			s.host.Log.Error("scheduled refresh failed", "error", err, "retry_in", pause.Round(time.Second).String())
		}
	}
}

// anyBelow returns a random number in [0, n).
func anyBelow(n int64) int64 {
	x, _ := rand.Int(rand.Reader, big.NewInt(n)) // never fails
	return x.Int64()
}

// epochSince keeps the age of an epoch across restarts.
func epochSince(env *party.Env) (time.Time, error) {
	var epoch uint64
	var unix int64
	if text, err := env.Home.ReadFile(sinceFile); err == nil {
		if _, err := fmt.Sscan(string(text), &epoch, &unix); err == nil && epoch == env.Manifest.Epoch && unix <= time.Now().Unix() {
			return time.Unix(unix, 0), nil
		}
	}
	now := time.Now()
	return now, env.Home.WriteFile(sinceFile, fmt.Appendln(nil, env.Manifest.Epoch, now.Unix()))
}

func scheduledRefresh(ctx context.Context, env *party.Env) error {
	proposer := NewProposer(env)
	defer proposer.Close()
	p, err := proposer.Refresh(ctx, scheduledWindow)
	if err != nil {
		return err
	}
	_, notes, err := proposer.Carry(ctx, p)
	for _, note := range notes {
		env.Log.Warn("scheduled refresh", "note", note)
	}
	return err
}
