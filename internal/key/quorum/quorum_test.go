package quorum

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/quorate/quorate/internal/base/fault"
)

func TestSetIsSortedAndKeepsItsName(t *testing.T) {
	if s := Of(12, 3, 1, 3); s.String() != "1,3,12" || !s.HasAll(Set{1, 12}) || s.HasAll(First(2)) {
		t.Errorf("got %v", s)
	}
}

func TestChooseTakesTheEarliestSetThatFits(t *testing.T) {
	for _, c := range []struct {
		apart          []Set
		unusable, want string
	}{
		{nil, "", "2,4"},
		{nil, "2,4", "1,4"},
		{[]Set{{2, 4}, {1, 4}}, "", "3,4"},
		{[]Set{{4}}, "1,2", "2,3"},
		{[]Set{{4}, {1}}, "2,3", ""},
	} {
		if got := Choose([]int{4, 2, 1, 3}, 2, c.apart, func(s Set) bool { return s.String() != c.unusable }); got.String() != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestChooseGivesUpOnALargeGroup(t *testing.T) {
	tried := 0
	if got := Choose(First(45), 22, nil, func(Set) bool { tried++; return tried > maxSteps }); got != nil || tried == 0 {
		t.Errorf("got %v after %d sets", got, tried)
	}
}

func TestErrorNamesEveryMissingSigner(t *testing.T) {
	down := errors.New("down")
	err := &Error{Need: 3, Asked: 5, Missing: map[int]error{4: down, 2: fault.Input(errors.New("bad")), 1: down}, Notes: []string{"late", "late"}}
	const want = "no quorum: the key needs 3 signers, and 3 of the 5 are missing; signer-1, signer-4: down; signer-2: bad; late"
	if err.Error() != want || !errors.Is(err, fault.ErrNoQuorum) || fault.ExitStatus(err) != 1 {
		t.Errorf("exit status %d: %v", fault.ExitStatus(err), err)
	}
	no := fault.Refused(errors.New("too long"))
	if err := (&Error{Need: 2, Asked: 3, Missing: map[int]error{1: no, 3: no}}); !strings.HasSuffix(err.Error(), "2 of the 3 refused; signer-1, signer-3: too long") {
		t.Error(err)
	}
	for i := 1; i <= maxReasons+2; i++ {
		err.Missing[i] = fmt.Errorf("reason %d", i)
	}
	if !strings.Contains(err.Error(), "signer-8: reason 8; signer-9, signer-10: other reasons") {
		t.Error(err)
	}
}
