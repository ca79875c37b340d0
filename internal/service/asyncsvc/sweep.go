package asyncsvc

import (
	"context"
	"errors"
	"os"
	"slices"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/approvals/filed"
)

// A sweep comes this often, and after so many endings.
const sweepEvery, sweepAfter = time.Hour, 64

// keepSwept removes the records of ended requests as they fall due, until ctx ends.
func (s *server) keepSwept(ctx context.Context, disk diskStore) {
	for {
		if err := errors.Join(disk.sweep(time.Now()), disk.trim()); err != nil {
			s.env.Log.Warn("cannot remove old requests", "error", err)
		}
		select {
		case <-s.sweepDue:
		case <-time.After(sweepEvery):
		case <-ctx.Done():
			return
		}
	}
}

// trim leaves each client the records of its latest filed.MaxEndedPerClient requests.
// Only that client can file one of the others again, and it then has new one-time
// keys, to which no earlier approval is sealed.
func (s diskStore) trim() error {
	names, err := s.list(closedDir)
	if len(names) <= filed.MaxEndedPerClient {
		return err
	}
	type record struct {
		file  string
		ended time.Time
	}
	byClient := map[digest.Digest][]record{}
	for _, name := range names {
		var id digest.Digest
		if id.UnmarshalText([]byte(name)) != nil {
			continue
		}
		file := s.home.Path(closedFile(id))
		info, missing := os.Stat(file)
		c, _ := s.closed(id) // sweep removes what cannot be read
		if r, unreadable := request.Parse(c.GetRequest()); missing == nil && unreadable == nil {
			client := r.Client.Fingerprint()
			byClient[client] = append(byClient[client], record{file, info.ModTime()})
		}
	}
	for _, records := range byClient {
		slices.SortFunc(records, func(x, y record) int { return y.ended.Compare(x.ended) })
		for _, r := range records[min(len(records), filed.MaxEndedPerClient):] {
			err = errors.Join(err, os.Remove(r.file))
		}
	}
	return err
}
