package majority

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/link"
	"github.com/quorate/quorate/internal/base/link/linktest"
)

// A message is a frame on its way.
type message struct {
	from, to, flight int
	kind             Kind
	frame            []byte
}

func (m message) payload() []byte { return m.frame[:len(m.frame)-trailerSize] }

// A wiretap is a network that lists what is sent, and lets a test say what arrives.
// Nobody hears another hang up, so each party goes on until its own checks stop it.
type wiretap struct {
	meshes []link.Mesh
	mu     sync.Mutex
	sent   []message
}

type tappedConn struct {
	link.Conn
	tap      *wiretap
	from, to int
	deliver  func(message) [][]byte
}

func newWiretap(n int, deliver func(message) [][]byte) *wiretap {
	w := &wiretap{meshes: link.Meshes(n)}
	for from, m := range w.meshes {
		for _, to := range m.Peers() {
			m.Conns[to] = tappedConn{m.Conns[to], w, from, to, deliver}
		}
	}
	return w
}

func (c tappedConn) Close() error { return nil }

func (c tappedConn) Send(ctx context.Context, frame []byte) error {
	c.tap.mu.Lock()
	defer c.tap.mu.Unlock()
	m := message{c.from, c.to, int(binary.BigEndian.Uint32(frame[len(frame)-trailerSize:])), KindOf(frame), bytes.Clone(frame)}
	if slices.ContainsFunc(c.tap.sent, func(s message) bool { return s.from == m.from && s.to == m.to && s.kind == KindAgree }) {
		m.flight += 2 // Start has a channel of its own
	}
	c.tap.sent = append(c.tap.sent, m)
	frames := [][]byte{frame}
	if m.frame = frame; c.deliver != nil {
		frames = c.deliver(m)
	}
	for _, f := range frames {
		if err := c.Conn.Send(ctx, f); err != nil {
			return err
		}
	}
	return nil
}

// inOrder lists the messages in an order that does not depend on timing.
func (w *wiretap) inOrder() []message {
	return slices.SortedFunc(slices.Values(w.sent), func(a, b message) int {
		return slices.Compare([]int{a.flight, a.from, a.to}, []int{b.flight, b.from, b.to})
	})
}

// How far a party has come in the script.
const (
	started = iota + 1
	checked
	finished
)

var scriptCircuit = adder(2, 3, 128, false)

// playScript has each party send every kind of message. It needs a fake clock if any is held back.
func playScript(ctx context.Context, meshes []link.Mesh, observe func(string, int)) (stages []int, errs []error) {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	stages = make([]int, len(meshes))
	return stages, linktest.Run(meshes, func(m link.Mesh) (err error) {
		r, err := seededStart(ctx, m, 0)
		if err != nil {
			return err
		}
		stages[m.Self] = started
		c := r.Channel(m)
		if m.Self == 0 {
			c.Observe = observe
		}
		j, err := c.Job(ctx, 7, "script", 1)
		if err != nil {
			return err
		}
		defer j.Close()
		var key ModQ
		var sum []Bits
		inputs := randomInputs(j, scriptCircuit, 1)
		for _, step := range []func(){
			func() { _, err = c.Broadcast(ctx, "settings", []byte("12345678")) },
			func() { key, err = j.FromShamir(ctx, shamirShare(m.Self, r.t-1)) },
			func() { sum, err = j.Eval(ctx, scriptCircuit, 1, inputs) },
			func() { _, err = j.OpenUnchecked(ctx, "early", sum[2]) },
			func() { _, err = product(ctx, j, inputs[0], inputs[1]) },
			func() { err = j.Check(ctx) },
			func() { stages[m.Self] = checked },
			func() { _, err = c.OpenMod2k(ctx, "small", j.RandomMod2k(10, 64)) },
			func() { _, err = c.OpenModQ(ctx, "key", key) },
			func() { _, err = c.OpenBits(ctx, "output", sum[:3]...) },
			func() { stages[m.Self] = finished },
		} {
			if step(); err != nil {
				return err
			}
		}
		return nil
	})
}

func honestScript(t testing.TB, threshold int) []message {
	tap := newWiretap(parties(threshold), nil)
	_, errs := playScript(t.Context(), tap.meshes, nil)
	noErrors(t, errs)
	return tap.inOrder()
}

func TestAllThatIsOpened(t *testing.T) {
	var opened []string
	_, errs := playScript(t.Context(), link.Meshes(3), func(label string, bits int) { opened = append(opened, fmt.Sprint(label, " ", bits)) })
	noErrors(t, errs)
	want := []string{
		"settings 64", "masked Shamir share 640", "early 128",
		"coin 64", "coin 320", "coin 256", "coin 256", "coin 256", "coin 64", "last claim 192",
		"small 640", "key 230", "output 384",
	}
	if !slices.Equal(opened, want) {
		t.Errorf("opened %q", opened)
	}
}

// Parties on different processors, or of different releases, must send the same bytes.
func TestTheWireIsPinned(t *testing.T) {
	var got strings.Builder
	for threshold := MinThreshold; threshold <= MaxThreshold; threshold++ {
		// The second job is long enough for every kernel, and for two rounds over several tiles.
		tap := newWiretap(parties(threshold), nil)
		noErrors(t, inJob(t.Context(), tap.meshes, 0, func(j *Job) error {
			lanes := 17 * j.record.parts() * 64 * 64
			if _, err := product(t.Context(), j, j.RandomBits(lanes), j.RandomBits(lanes)); err != nil {
				return err
			}
			return j.Check(t.Context())
		}))
		h := digest.New("transcript")
		for _, m := range slices.Concat(honestScript(t, threshold), tap.inOrder()) {
			h.Uint(uint64(m.from)).Uint(uint64(m.to)).Bytes(m.frame)
		}
		fmt.Fprintf(&got, "T=%d %v\n", threshold, h.Sum())
	}
	path := fmt.Sprintf("testdata/wire-v%d.txt", version)
	if want, err := os.ReadFile(path); err != nil || got.String() != strings.ReplaceAll(string(want), "\r", "") {
		t.Errorf("the messages are not those of %s (%v), so they need a new version:\n%s", path, err, &got)
	}
}
