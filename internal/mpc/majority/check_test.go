package majority

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quorate/quorate/internal/mpc/abort"
	"github.com/quorate/quorate/internal/mpc/majority/gf"
)

// An edit changes a piece of the numbered Reshare: 0 is the AND, and the check's follow.
type edit func(reshare int, piece []uint64)

// A saboteur poses as one more stream, and so adds errors to a party's pieces that
// its own shares agree with. Only the check of products can notice those.
type saboteur struct {
	edit     edit
	reshares int
}

func (s *saboteur) Add(piece []uint64) {
	s.edit(s.reshares, piece)
	s.reshares++
}

func (*saboteur) Wipe() {}

// A spy lists what is drawn from a stream.
type spy struct {
	stream
	draws *[][]uint64
}

func (s spy) Add(v []uint64) {
	words := make([]uint64, len(v))
	s.stream.Add(words)
	*s.draws = append(*s.draws, words)
	gf.XOR(v, v, words)
}

// multiply has all parties multiply words of random bits and check that, while each
// cheater adds its part of what cheat adds.
func multiply(ctx context.Context, tap *wiretap, words int, cheaters Set, cheat edit) []error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	return inJob(ctx, tap.meshes, 0, func(j *Job) error {
		if self := j.run.self; cheaters.Has(self) {
			j.pairs = append(j.pairs, &saboteur{edit: func(reshare int, piece []uint64) {
				if self == cheaters.lowest() {
					cheat(reshare, piece)
				}
				if j.run.t == 3 { // the two hide the error under a mask
					piece[0] ^= 0xabcdef
				}
			}})
		}
		if _, err := product(ctx, j, j.RandomBits(64*words), j.RandomBits(64*words)); err != nil {
			return err
		}
		return j.Check(ctx)
	})
}

func requireCaught(t *testing.T, errs []error, cheaters Set, check abort.Check, what ...int) {
	t.Helper()
	for party, err := range errs {
		if failed, ok := abort.As(err); !cheaters.Has(party) && (!ok || failed.Check != check) {
			t.Errorf("%v: party %d got %v, and not a failed %s check", what, party, err, check)
		}
	}
}

func tileWords(threshold int) int { return len(gf.Tile{}) / subfieldDegree(threshold) }

func TestAWrongProductIsCaughtAnywhere(t *testing.T) {
	eachThreshold(t, MaxThreshold, func(t *testing.T, threshold int) {
		tile, all := tileWords(threshold), coalitions(threshold)
		try := func(words int, wrong ...int) {
			cheaters := all[wrong[0]%len(all)]
			requireCaught(t, multiply(t.Context(), newWiretap(parties(threshold), nil), words, cheaters, func(reshare int, piece []uint64) {
				for _, lane := range wrong {
					if reshare == 0 {
						piece[lane/64] ^= 1 << (lane % 64)
					}
				}
			}), cheaters, CheckProducts, wrong...)
		}
		try(1, 0)
		try(17*tile+1, 64*17*tile+63)
		for word := 0; word < 2*tile && threshold < 4; word += 65 { // in each part, and each column
			try(2*tile, 64*word+word%61)
		}
		// Two errors would cancel if their lanes, columns, parts or tiles weighed the same.
		for _, apart := range []int{1, 64, 64 * gf.RowWords, 64 * tile, 64*tile - 64} {
			try(2*tile, 64+5, 64+5+apart)
		}
	})
}

func TestAnErrorInAnyPieceOfTheCheckIsCaught(t *testing.T) {
	eachThreshold(t, 3, func(t *testing.T, threshold int) {
		all := coalitions(threshold)
		for round := 1; round <= 6; round++ {
			for i, cheaters := range all[:3] {
				requireCaught(t, multiply(t.Context(), newWiretap(parties(threshold), nil), tileWords(threshold)+1, cheaters, func(reshare int, piece []uint64) {
					if reshare == round {
						piece[(len(piece)-1)*i/2] ^= 1
					}
				}), cheaters, CheckProducts, round, i)
			}
		}
	})
}

// openedIn reads the words of each Open off the wire.
func openedIn(t *testing.T, threshold int, tap *wiretap) (values [][]uint64) {
	l, messages := newLayout(parties(threshold), 0), tap.inOrder()
	for flight := range messages[len(messages)-1].flight + 1 {
		var value []uint64
		seen := map[Set]bool{}
		for _, m := range messages {
			if m.flight != flight || m.kind != KindOpen {
				continue
			}
			sets := slices.DeleteFunc(slices.Clone(l.sets), func(s Set) bool { return s.Has(m.to) || l.sender(s, m.to) != m.from })
			for i, set := range sets {
				share := make([]uint64, (len(m.payload())-32)/8/len(sets))
				copy(gf.Bytes(share), m.payload()[8*i*len(share):])
				if value == nil {
					value = make([]uint64, len(share))
				}
				if !seen[set] {
					seen[set] = true
					gf.XOR(value, value, share)
				}
			}
		}
		if value != nil {
			if len(seen) != len(l.sets) {
				t.Fatalf("flight %d shows %d shares", flight, len(seen))
			}
			values = append(values, value)
		}
	}
	return values
}

// A cheater knows the error in the claim at each round. It could cancel that if it
// knew the round's coins before it sent its piece, and only then. Here it knows them
// from an earlier run with the same keys, which also shows that coins do not depend
// on the transcript.
func TestOnlyForeknowledgeOfACoinCancelsAnError(t *testing.T) {
	eachThreshold(t, 3, func(t *testing.T, threshold int) {
		n, cheaters := parties(threshold), coalitions(threshold)[1]
		tap := newWiretap(n, nil)
		noErrors(t, multiply(t.Context(), tap, 1, 0, nil))
		coins := openedIn(t, threshold, tap) // χ, and then those of each round
		last := len(coins) - 1

		// Lane 0 is wrong, which weighs 1 and falls on the first corner in every round.
		try := func(round, word int, added uint64) []error {
			return multiply(t.Context(), newWiretap(n, nil), 1, cheaters, func(reshare int, piece []uint64) {
				switch reshare {
				case 0:
					piece[0] ^= 1
				case round:
					piece[word] ^= added
				}
			})
		}
		wrong := uint64(1)
		for round := 1; round < last; round++ {
			word, weights := min(round-1, 1), gridWeights(coins[round]) // the word is that of point 2
			requireCaught(t, try(round, word, wrong), cheaters, CheckProducts, round)
			requireCaught(t, try(round, 0, wrong), cheaters, CheckProducts, round)
			wrong = gf.Mul(wrong, weights[0])
			noErrors(t, try(round, word, gf.Mul(wrong, gf.Inv(weights[2]))))
		}
		requireCaught(t, try(last, 0, wrong), cheaters, CheckProducts, last, 0)
		requireCaught(t, try(last, 1, wrong), cheaters, CheckProducts, last, 1) // in a·b
		noErrors(t, try(last, 0, gf.Mul(wrong, gf.Inv(coins[last][0]))))
	})
}

// eachPiece calls test for one cheater's piece to one honest party, in each Reshare.
func eachPiece(t *testing.T, threshold int, test func(t *testing.T, piece message)) {
	tap := newWiretap(parties(threshold), nil)
	noErrors(t, multiply(t.Context(), tap, 1, 0, nil))
	count := 0
	for _, m := range tap.inOrder() {
		if m.kind == KindPiece && m.from == m.flight%parties(threshold) {
			synctest.Test(t, func(t *testing.T) { test(t, m) })
			count++
		}
	}
	if count != 6*(threshold-1) {
		t.Errorf("%d pieces were tried", count)
	}
}

func TestNoCoinIsOpenedWhileAPieceIsHeldBack(t *testing.T) {
	eachThreshold(t, 3, func(t *testing.T, threshold int) {
		eachPiece(t, threshold, func(t *testing.T, piece message) {
			tap := newWiretap(parties(threshold), func(m message) [][]byte {
				if m.from == piece.from && m.to == piece.to && m.flight >= piece.flight {
					return nil
				}
				return [][]byte{m.frame}
			})
			multiply(t.Context(), tap, 1, 0, nil)
			for _, m := range tap.sent {
				if m.flight > piece.flight && m.kind == KindOpen {
					t.Errorf("party %d opened a coin while party %d lacked a piece of flight %d", m.from, piece.to, piece.flight)
				}
			}
		})
	})
}

// Honest parties with different shares would show secrets in the next Open or in the
// check's last step. Neither of the two that differ gets as far as a coin.
func TestDifferentPiecesToOneHomeStopTheToss(t *testing.T) {
	for _, threshold := range []int{3, 4} {
		eachPiece(t, threshold, func(t *testing.T, piece message) {
			tap := newWiretap(parties(threshold), func(m message) [][]byte {
				if m.from == piece.from && m.to == piece.to && m.flight == piece.flight {
					m.frame[len(m.payload())-1] ^= 1
				}
				return [][]byte{m.frame}
			})
			l := newLayout(parties(threshold), 0)
			victims := l.home(piece.from) &^ (1 << piece.from)
			requireCaught(t, multiply(t.Context(), tap, 1, 0, nil), ^victims, CheckPieces, piece.flight)
			for _, m := range tap.sent {
				if m.flight > piece.flight+1 && victims.Has(m.from) {
					t.Errorf("party %d went on after a split piece in flight %d", m.from, piece.flight)
				}
			}
		})
	}
}
