package engine

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"math"
	"time"

	"github.com/quorate/quorate/internal/digest"
	"github.com/quorate/quorate/internal/mpc/circuit"
)

// version changes whenever the engine's messages do.
const version = 1

// maxRoundTrip caps what a peer may report.
const maxRoundTrip = 10 * time.Second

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

// greet confirms the settings, then fixes the round trip and the hash's salt.
func (e *Engine) greet(ctx context.Context) error {
	n := e.Parties()
	if n < 2 || n > MaxParties || e.key.Parties != n || e.key.Self != e.Self() {
		return misuse("party %d of %d has preprocessing for party %d of %d", e.Self(), n, e.key.Self, e.key.Parties)
	}
	settings := digest.New("engine settings").Uint(version).Uint(uint64(n)).Uint(uint64(e.config.Evaluation)).Sum()
	if err := e.agree(ctx, settings); err != nil {
		return err
	}

	// Two flights in a row take one round trip, however far apart the parties
	// started. The shorter of two samples is the less disturbed by other work.
	measured := time.Duration(math.MaxInt64)
	for range 2 {
		start := time.Now()
		for range 2 {
			if err := e.idle(ctx); err != nil {
				return err
			}
		}
		measured = min(measured, time.Since(start))
	}

	report := binary.LittleEndian.AppendUint64(nil, uint64(measured))
	reports, err := e.broadcast(ctx, stepGreet, append(report, rand.Text()[:16]...))
	if err != nil {
		return err
	}
	salt := digest.Of("engine salt", reports...)
	e.tweak.Salt = binary.LittleEndian.Uint64(salt[:])
	for _, r := range reports {
		e.roundTrip = max(e.roundTrip, time.Duration(min(binary.LittleEndian.Uint64(r), uint64(maxRoundTrip))))
	}
	return nil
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
