package async

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"slices"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/key/group"
)

// A share shifted along the kernel of [A | I] passes the t_i check, and shows
// only as a refused Load, which does not say whose it was. The servers then try
// other sets. Each approval beyond the T-th pays for some more tries, so that
// hopeless early sets cannot use up those that later approvals need.
const (
	// MaxLoads is the most sets that are tried for one subject.
	MaxLoads = 1024
	// loadsPerApproval is raised to T where that is more, so that with one
	// approval to spare every signer can be left out in turn.
	loadsPerApproval = 64
)

// Errors of [Box.Combine].
var (
	ErrBadSet    = errors.New("not a set of T valid approvals")
	ErrExhausted = fmt.Errorf("%d sets of approvals did not give the key, which is the limit", MaxLoads)
)

// A Set names T approvals by their hashes, in the order of their signers.
type Set []digest.Digest

// Fail records that the approvals of these signers did not give the key.
func (b *Box) Fail(signers []int) { b.failed = append(b.failed, signers) }

// Failed lists the sets of signers given to Fail.
func (b *Box) Failed() [][]int { return b.failed }

// Exhausted reports whether MaxLoads sets have failed.
func (b *Box) Exhausted() bool { return len(b.failed) >= MaxLoads }

// NextSet returns a set that has not failed (step 5), or false if there is none
// to try until another approval comes. Boxes with the same valid approvals and
// the same failures return the same set.
func (b *Box) NextSet() (Set, bool) {
	t := b.call.subject.manifest.Threshold
	usable := map[int]digest.Digest{}
	for _, e := range b.entries {
		if other, ok := usable[e.signer]; e.valid() && (!ok || bytes.Compare(e.hash[:], other[:]) < 0) {
			usable[e.signer] = e.hash
		}
	}
	spare := len(usable) - t
	if spare < 0 || b.Exhausted() || len(b.failed) > spare*max(t, loadsPerApproval) {
		return nil, false
	}
	signers, ok := b.untried(slices.Sorted(maps.Keys(usable)), t)
	if !ok {
		return nil, false
	}
	set := make(Set, t)
	for i, signer := range signers {
		set[i] = usable[signer]
	}
	return set, true
}

// untried picks t of the signers. Its first choice is those in the fewest failed
// sets, which soon leaves any one signer out. Ties and later choices are drawn
// from the call's hash; all of this is public.
func (b *Box) untried(signers []int, t int) ([]int, bool) {
	failures, tried := map[int]int{}, map[string]bool{}
	for _, set := range b.failed {
		for _, signer := range set {
			failures[signer]++
		}
		if !slices.ContainsFunc(set, func(signer int) bool { return !slices.Contains(signers, signer) }) {
			tried[fmt.Sprint(set)] = true
		}
	}
	if new(big.Int).Binomial(int64(len(signers)), int64(t)).Cmp(big.NewInt(int64(len(tried)))) <= 0 {
		return nil, false
	}
	draw := digest.New("approval/set").Digest(b.call.hash).Uint(uint64(len(b.failed)))
	for lots := make([]byte, 4*(group.MaxSigners+1)); ; failures = nil {
		_, _ = draw.Read(lots) // never fails
		slices.SortFunc(signers, func(x, y int) int {
			return cmp.Or(failures[x]-failures[y], bytes.Compare(lots[4*x:][:4], lots[4*y:][:4]), x-y)
		})
		if set := slices.Sorted(slices.Values(signers[:t])); !tried[fmt.Sprint(set)] {
			return set, true
		}
	}
}
