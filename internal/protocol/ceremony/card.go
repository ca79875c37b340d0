package ceremony

import (
	"errors"
	"fmt"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/wire"
	"github.com/quorate/quorate/internal/key/group"
)

const cardPurpose = "card"

// A Card is the public part of a home that has not joined a group yet. Rosters
// and reshares are put together from cards.
type Card struct {
	Role     group.Role
	Identity *group.PublicIdentity
	Address  string // where it will listen; empty for a client
	Name     string // a client's name; empty for the others
}

func (c *Card) check() error {
	switch {
	case c.Role < group.RoleSigner || c.Role > group.RoleClient:
		return errors.New("the card names an unknown role")
	case c.Role == group.RoleClient && c.Address != "":
		return errors.New("a client listens on no address")
	case c.Role == group.RoleClient:
		return checkClientName(c.Name)
	case c.Name != "":
		return fmt.Errorf("a %s has no name of its own: the roster numbers it", c.Role)
	}
	return CheckAddress(c.Address)
}

func (c *Card) body() *wire.Writer {
	w := new(wire.Writer).Header(cardFormat, formatVersion)
	return w.Uint8(uint8(c.Role)).Fixed(c.Identity.Bytes()).String(c.Address).String(c.Name)
}

func (c *Card) hash() digest.Digest { return digest.Of("ceremony/card", c.body().Finish()) }

// PEM returns the contents of the card's file, signed by its own identity. The
// signature shows damage on the way. It does not show who made the card.
func (c *Card) PEM(id *group.Identity) ([]byte, error) {
	if err := c.check(); err != nil {
		return nil, fault.Input(err)
	}
	signature, err := id.Sign(cardPurpose, c.hash())
	if err != nil {
		return nil, err
	}
	return armor(CardLabel, c.body().Fixed(signature).Finish()), nil
}

// ParseCard reads the record inside a card's file.
func ParseCard(data []byte) (*Card, error) {
	r := wire.NewReader(data)
	r.Header(cardFormat, formatVersion)
	c := &Card{Role: group.Role(r.Uint8()), Identity: group.ReadPublicIdentity(r), Address: r.String(maxAddress), Name: r.String(maxName)}
	signature := r.Next(group.SignatureSize)
	if err := r.Finish(); err != nil {
		return nil, err
	}
	if c.Identity.Verify(cardPurpose, c.hash(), signature) != nil {
		return nil, errors.New("it was altered after it was made")
	}
	if err := c.check(); err != nil {
		return nil, err
	}
	return c, nil
}
