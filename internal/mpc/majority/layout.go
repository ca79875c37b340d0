package majority

import "math/bits"

// A Set is some of a run's parties: bit i stands for party i.
type Set uint8

// Has reports whether party is in s.
func (s Set) Has(party int) bool { return s>>party&1 == 1 }

func (s Set) lowest() int { return bits.TrailingZeros8(uint8(s)) }

// A layout says who holds what, as one party sees it.
type layout struct {
	t, n, self int
	peers      []int
	sets       []Set // all sets of T parties, in rising order
	held       []Set // those that self is in
}

func newLayout(n, self int) layout {
	l := layout{t: (n + 1) / 2, n: n, self: self}
	for s := range Set(1 << n) {
		if bits.OnesCount8(uint8(s)) == l.t {
			l.sets = append(l.sets, s)
			if s.Has(self) {
				l.held = append(l.held, s)
			}
		}
	}
	for party := range n {
		if party != self {
			l.peers = append(l.peers, party)
		}
	}
	return l
}

// Held lists the sets whose shares this party holds, in the order of a value's Shares.
func (l *layout) Held() []Set { return l.held }

// HoldsFirst reports whether this party's share 0 is the one that takes public terms.
func (l *layout) HoldsFirst() bool { return l.sets[0].Has(l.self) }

// home is the set of party and the next T − 1.
func (l *layout) home(party int) Set {
	var s Set
	for i := range l.t {
		s |= 1 << ((party + i) % l.n)
	}
	return s
}

// owner returns the party whose home s is, if there is one.
func (l *layout) owner(s Set) (party int, ok bool) {
	for party := range l.n {
		if s.Has(party) && l.home(party) == s {
			return party, true
		}
	}
	return 0, false
}

// sender is the member of s that sends its share to a party outside it.
func (l *layout) sender(s Set, to int) int {
	for !s.Has(to) {
		to = (to + 1) % l.n
	}
	return to
}
