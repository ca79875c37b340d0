package simulation

import (
	"encoding/binary"
	"slices"
	"sync"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
)

// Sizes in ML-DSA-44, and the kinds of frame in docs/protocol/coordinator.md.
const (
	w1Size, commitmentSize, zBits, β = 768, 32, 18, 78
	kindNonce, kindAnswer            = 2, 3
)

// A nonceWatch looks on the wire for a nonce that serves twice.
type nonceWatch struct {
	mu        sync.Mutex
	shown     map[showing]bool
	answered  map[int]bool // by call: its latest nonces have had their answer
	responses [][8]int64   // the start of each signature's z
}

// A showing is a piece of a nonce, or of its w1, as one party has sent it.
type showing struct {
	from  *machine
	link  int
	piece [32]byte
}

// frameOf returns the frame of profile coordinator in m, if it has one.
func frameOf(m *servicetest.Message) []byte {
	if body, ok := m.Body.(interface{ GetFrame() []byte }); ok {
		return body.GetFrame()
	}
	return nil
}

// watch taps every message before any cheat does.
func (h *history) watch(m *servicetest.Message) {
	h.watchStanding(m)
	w := &h.nonces
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.shown == nil {
		w.shown, w.answered = map[showing]bool{}, map[int]bool{}
	}
	show := func(link int, piece []byte) {
		s := showing{m.From, link, [32]byte(piece)}
		if w.shown[s] {
			h.broken("%s has used a nonce twice, the second time in message %d to %s, of %d bytes", m.From, m.Index, m.To, len(m.Frame)+len(frameOf(m)))
		}
		w.shown[s] = true
		h.seen.add("nonces watched in " + string(h.Dealt.Manifest.Profile))
	}
	switch frame := frameOf(m); {
	case m.Reply && len(frame) > 2 && frame[1] == kindNonce:
		show(0, frame[2+digest.Size:])
		w.answered[m.Call] = false
	case m.Reply && len(frame) > 2 && frame[1] == kindAnswer:
		if w.answered[m.Call] {
			h.broken("%s has answered twice for one nonce", m.From)
		}
		w.answered[m.Call] = true
	case h.Dealt.Manifest.Profile != group.ProfileCoordinator && opensW1(m.Frame):
		for i := range len(m.Frame) / w1Size {
			show(m.Call, m.Frame[i*w1Size+w1Size/2:])
		}
	}
}

// opensW1 reports whether a frame has the size of an opening of some w1. An attempt
// is answered only after that, and a party's share is the same each time. Other
// frames of such a size are as fresh.
func opensW1(frame []byte) bool {
	const (
		majorityTrailer = digest.Size + 6      // a hash, the flight, the kind and the channel
		pairwiseTrailer = 16 + digest.Size + 1 // a MAC tag, the transcript and the step
		stepOpen        = 6                    // frames of other steps can have that size, and need not be fresh
	)
	trailer := len(frame) % w1Size
	return w1Size < len(frame) && len(frame) < 33*w1Size && (trailer == majorityTrailer || trailer == pairwiseTrailer && frame[len(frame)-1] == stepOpen)
}

// watchSignature compares z = y + c·s1 with that of the earlier signatures. With
// one y, they differ by at most 2β everywhere.
func (h *history) watchSignature(signature []byte) {
	var z [8]int64
	for i := range z {
		z[i] = int64(binary.LittleEndian.Uint32(signature[commitmentSize+i*zBits/8:]) >> (i * zBits % 8) % (1 << zBits))
	}
	w := &h.nonces
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, old := range w.responses {
		if slices.EqualFunc(old[:], z[:], func(a, b int64) bool { return max(a-b, b-a) <= 2*β }) {
			h.broken("two signatures have one nonce")
		}
	}
	if w.responses = append(w.responses, z); len(w.shown) < len(w.responses) {
		h.broken("a signature's nonce has passed unseen; has the size of a frame changed?")
	}
}
