package group

import (
	"crypto/mlkem"
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
)

// A Seed is the secret that two signers of a coordinator group share.
type Seed [32]byte

// Format keeps the seed out of logs and errors.
func (Seed) Format(f fmt.State, _ rune) { _, _ = f.Write([]byte("[secret]")) }

// A SeedOffer is one signer's ML-KEM-768 key for one ceremony. It sends the key
// to every signer of a higher index, and each answers with AnswerSeed. Both
// messages must travel on an authenticated channel.
type SeedOffer struct {
	session digest.Digest
	index   int
	key     *mlkem.DecapsulationKey768
}

// NewSeedOffer makes signer index's offer in the ceremony that session names.
func NewSeedOffer(session digest.Digest, index int) (*SeedOffer, error) {
	key, err := mlkem.GenerateKey768()
	if err != nil {
		return nil, err
	}
	return &SeedOffer{session, index, key}, nil
}

// Bytes returns the message to send.
func (o *SeedOffer) Bytes() []byte { return o.key.EncapsulationKey().Bytes() }

// Finish returns the seed shared with the signer that sent answer.
func (o *SeedOffer) Finish(answerer int, answer []byte) (Seed, error) {
	shared, err := o.key.Decapsulate(answer)
	if err != nil {
		return Seed{}, fmt.Errorf("%s's answer for the pair seed is malformed", Signer(answerer))
	}
	return pairSeed(o.session, o.index, answerer, shared), nil
}

// Wipe overwrites the key once every answer is in.
func (o *SeedOffer) Wipe() { *o.key = mlkem.DecapsulationKey768{} }

// AnswerSeed returns the seed shared with the signer that sent offer, and the
// message to send back.
func AnswerSeed(session digest.Digest, offerer, answerer int, offer []byte) (Seed, []byte, error) {
	key, err := mlkem.NewEncapsulationKey768(offer)
	if err != nil {
		return Seed{}, nil, errors.New(Signer(offerer).String() + "'s offer for the pair seed is malformed")
	}
	shared, answer := key.Encapsulate()
	return pairSeed(session, offerer, answerer, shared), answer, nil
}

func pairSeed(session digest.Digest, offerer, answerer int, shared []byte) Seed {
	defer clear(shared)
	return Seed(digest.New("pair-seed").Digest(session).Uint(uint64(offerer)).Uint(uint64(answerer)).Bytes(shared).Sum())
}
