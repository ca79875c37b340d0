package engine

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"math"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
	"github.com/quorate/quorate/internal/mpc/circuit"
	"github.com/quorate/quorate/internal/mpc/pairwise/auth"
)

// version changes whenever the engine's messages do.
const version = 1

// maxRoundTrip caps what a peer may report.
const maxRoundTrip = 10 * time.Second

const (
	coinSize = 32
	// saltStep aligns the tweaks with the tiles in which they are hashed.
	saltStep = block.TileRows
)

// Evaluation is how planned circuits are evaluated. The choice changes the
// cost, and neither the results nor the security.
type Evaluation uint8

const (
	// Fastest garbles a circuit if the flights that this saves outweigh the work.
	Fastest Evaluation = iota
	// Layered never garbles.
	Layered
	// Garbled always garbles.
	Garbled
)

// greet confirms the settings, then fixes the round trip and tosses the hash's salt.
func (e *Engine) greet(ctx context.Context) error {
	n := e.Parties()
	if n < 2 || n > MaxParties || e.key.Parties != n || e.key.Self != e.Self() {
		return misuse("party %d of %d has preprocessing for party %d of %d", e.Self(), n, e.key.Self, e.key.Parties)
	}
	settings := digest.New("engine settings").Uint(version).Uint(uint64(n)).Uint(uint64(e.config.Evaluation)).Sum()
	if err := e.agree(ctx, settings); err != nil {
		return err
	}

	var coin [coinSize]byte
	rand.Read(coin[:])
	promise := promiseOf(e.Self(), coin[:])
	promises, err := e.broadcast(ctx, stepPromise, promise[:])
	if err != nil {
		return err
	}
	measured, err := e.measure(ctx)
	if err != nil {
		return err
	}
	reports, err := e.broadcast(ctx, stepGreet, binary.LittleEndian.AppendUint64(coin[:], uint64(measured)))
	if err != nil {
		return err
	}

	toss := digest.New("engine salt")
	for party, report := range reports {
		coin, roundTrip := report[:coinSize], binary.LittleEndian.Uint64(report[coinSize:])
		if !promiseOf(party, coin).Equal(digest.Digest(promises[party])) {
			return abort.New(auth.CheckCommitment, party)
		}
		toss.Bytes(coin)
		e.roundTrip = max(e.roundTrip, time.Duration(min(roundTrip, uint64(maxRoundTrip))))
	}
	salt := toss.Sum()
	e.tweak.Salt = binary.LittleEndian.Uint64(salt[:]) &^ (saltStep - 1)
	return nil
}

// promiseOf commits a party to its coin. Without it, the last to speak could
// search for a coin that repeats the salt of an earlier run.
func promiseOf(party int, coin []byte) digest.Digest {
	return digest.New("engine coin").Uint(uint64(party)).Bytes(coin).Sum()
}

// measure returns the round trip. Two flights in a row take one, however far apart
// the parties started. The shorter of two samples is the less disturbed by other work.
func (e *Engine) measure(ctx context.Context) (time.Duration, error) {
	measured := time.Duration(math.MaxInt64)
	for range 2 {
		start := time.Now()
		for range 2 {
			if err := e.idle(ctx); err != nil {
				return 0, err
			}
		}
		measured = min(measured, time.Since(start))
	}
	return measured, nil
}

// RoundTrip returns the longest round trip that any party measured at the start
// of the run. It is the same for all honest parties, or the next flight fails.
func (e *Engine) RoundTrip() time.Duration { return e.roundTrip }

// Garbles reports whether [Engine.Plan] garbles c.
func (e *Engine) Garbles(c *circuit.Circuit) bool {
	if e.config.Evaluation != Fastest {
		return e.config.Evaluation == Garbled
	}
	const (
		garbledFlights = 3
		sideBySide     = 6                    // circuits that share each flight, typically
		perGate        = 10 * time.Nanosecond // for each pair of garblers
	)
	garblers := e.Parties() - 1
	saved := time.Duration(c.Depth()+1-garbledFlights) * e.roundTrip / 2
	return saved > time.Duration(c.Ands())*time.Duration(sideBySide*garblers*garblers)*perGate
}
