package ot

import (
	"crypto/mlkem"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/block"
)

// The base OT is Masny and Rindal's endemic OT (2019) on ML-KEM-768. An offer is
// (r_0, r_1, ρ), and branch b's encapsulation key is (r_b + H(b, ρ, r_(1−b)), ρ).
// The receiver can solve for one key of its own, and the other is then random.
const (
	ρSize     = mlkem.EncapsulationKeySize768 - elementSize
	offerSize = 2*elementSize + ρSize
	replySize = 2 * mlkem.CiphertextSize768

	// BaseRequestSize and BaseAnswerSize are the lengths of the two messages.
	BaseRequestSize = BaseOTs * offerSize
	BaseAnswerSize  = BaseOTs * replySize
)

// A BaseReceiver is waiting for the answer to its request.
type BaseReceiver struct {
	session Session
	δ       block.Block
	keys    [BaseOTs]*mlkem.DecapsulationKey768
	request digest.Digest
}

// RequestBase starts the base OTs as their receiver, choosing by the bits of Δ.
func RequestBase(s Session, Δ block.Block) (*BaseReceiver, []byte, error) {
	r := &BaseReceiver{session: s, δ: Δ}
	request := make([]byte, 0, BaseRequestSize)
	for i := range r.keys {
		key, err := mlkem.GenerateKey768()
		if err != nil {
			return nil, nil, fmt.Errorf("base OT: %w", err)
		}
		r.keys[i] = key
		public := key.EncapsulationKey().Bytes()
		t, _ := decodeElement(public)
		ρ, choice := public[elementSize:], Δ.Bit(i)

		var seed digest.Digest
		rand.Read(seed[:])
		other := expandElement(seed).encode()
		t.subtract(s.mask(i, choice, ρ, other))
		own := t.encode()
		request = append(append(append(request, pick(choice, own, other)...), pick(choice, other, own)...), ρ...)
		clear(seed[:])
	}
	r.request = s.hashRequest(request)
	return r, request, nil
}

// AnswerBase runs the base OTs as their sender.
func AnswerBase(s Session, request []byte) (*SeedPairs, []byte, error) {
	if len(request) != BaseRequestSize {
		return nil, nil, s.fail(abort.Malformed)
	}
	pairs, answer, transcript := new(SeedPairs), make([]byte, 0, BaseAnswerSize), s.hashRequest(request)
	for i := range pairs {
		offer := request[i*offerSize:][:offerSize]
		r, ρ := [2][]byte{offer[:elementSize], offer[elementSize : 2*elementSize]}, offer[2*elementSize:]
		for b := range uint64(2) {
			t, canonical := decodeElement(r[b])
			if !canonical {
				return nil, nil, s.fail(CheckBaseKey)
			}
			t.add(s.mask(i, b, ρ, r[1-b]))
			key, err := mlkem.NewEncapsulationKey768(append(t.encode(), ρ...))
			if err != nil {
				return nil, nil, fmt.Errorf("base OT: %w", err)
			}
			secret, ciphertext := key.Encapsulate()
			pairs[i][b] = baseSeed(transcript, i, b, ciphertext, secret)
			answer = append(answer, ciphertext...)
		}
	}
	return pairs, answer, nil
}

// Finish returns the chosen seeds, and erases r. A wrong ciphertext gives a
// wrong seed and no error; the check in [NewSender] notices.
func (r *BaseReceiver) Finish(answer []byte) (*Seeds, error) {
	if r.keys[0] == nil {
		return nil, errors.New("base OT: the receiver has been used")
	}
	defer r.Wipe()
	if len(answer) != BaseAnswerSize {
		return nil, r.session.fail(abort.Malformed)
	}
	seeds := new(Seeds)
	for i, key := range r.keys {
		reply, choice := answer[i*replySize:][:replySize], r.δ.Bit(i)
		ciphertext := pick(choice, reply[:replySize/2], reply[replySize/2:])
		secret, err := key.Decapsulate(ciphertext)
		if err != nil {
			return nil, fmt.Errorf("base OT: %w", err)
		}
		seeds[i] = baseSeed(r.request, i, choice, ciphertext, secret)
	}
	return seeds, nil
}

// Wipe erases the choices, and drops the ML-KEM keys, which crypto/mlkem gives
// no way to erase.
func (r *BaseReceiver) Wipe() { *r = BaseReceiver{} }

// pick returns a copy of zero or of one, as bit says, in constant time.
func pick(bit uint64, zero, one []byte) []byte {
	out := slices.Clone(zero)
	subtle.ConstantTimeCopy(int(bit&1), out, one)
	return out
}

// mask is H, the hash to the group.
func (s Session) mask(index int, branch uint64, ρ, other []byte) *element {
	return expandElement(digest.New("ot/base/mask").Digest(s.ID).Uint(uint64(index)).Uint(branch).Bytes(ρ).Bytes(other).Sum())
}

func (s Session) hashRequest(request []byte) digest.Digest {
	return digest.Of("ot/base/request", s.ID[:], request)
}

// baseSeed binds a shared secret to the transcript, and erases it.
func baseSeed(request digest.Digest, index int, branch uint64, ciphertext, secret []byte) block.Block {
	sum := digest.New("ot/base/seed").Digest(request).Uint(uint64(index)).Uint(branch).Bytes(ciphertext).Bytes(secret).Sum()
	defer clear(sum[:])
	clear(secret)
	return block.FromBytes(sum[:])
}
