package review

import (
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/key/group"
)

// Named returns a copy of p with the names of the signers that it mentions.
func (p *Progress) Named(name func(group.Party) string) *Progress {
	if p == nil {
		return nil
	}
	named, signers := *p, slices.Clone(p.Approved)
	for _, n := range slices.Concat(p.Denied, p.SetAside) {
		signers = append(signers, n.Signer)
	}
	for _, i := range signers {
		if text := name(group.Signer(i)); text != "" && group.CheckMemberName(text) == nil {
			if named.Names == nil {
				named.Names = map[int]Text{}
			}
			named.Names[i] = Text(text)
		}
	}
	return &named
}

// called is Signers, with their names if any has one.
func (p *Progress) called(signers ...int) string {
	if !slices.ContainsFunc(signers, func(i int) bool { return p.Names[i] != "" }) {
		return Signers(signers)
	}
	names := make([]string, len(signers))
	for k, i := range signers {
		names[k] = group.Signer(i).Called(p.Names[i].String())
	}
	return strings.Join(names, ", ")
}
