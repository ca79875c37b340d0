package store

import (
	"errors"
	"testing"

	"filippo.io/age"
)

func TestAPassphraseOpensInEitherUnicodeForm(t *testing.T) {
	const composed, decomposed, mixed = "caf\u00e9 \u00e9t\u00e9", "cafe\u0301 e\u0301te\u0301", "caf\u00e9 e\u0301t\u00e9"
	asTyped := func(passphrase string) []byte { // as the first release locked a home
		recipient, err := age.NewScryptRecipient(passphrase)
		if err != nil {
			t.Fatal(err)
		}
		recipient.SetWorkFactor(2)
		wrapped, err := encrypt(recipient, []byte("key"))
		if err != nil {
			t.Fatal(err)
		}
		return wrapped
	}
	for _, pair := range [][2]string{{composed, decomposed}, {decomposed, composed}, {decomposed, decomposed}, {mixed, mixed}, {"caf\xe9", "caf\xe9"}} {
		if _, err := unwrapInAnyForm(asTyped(pair[0]), pair[1]); err != nil {
			t.Errorf("%+q: %v", pair, err)
		}
	}
	if _, err := unwrapInAnyForm(asTyped(composed), "cafe ete"); !errors.Is(err, age.ErrIncorrectIdentity) {
		t.Errorf("another passphrase gave %v", err)
	}
	key, err := age.GenerateHybridIdentity()
	if err != nil {
		t.Fatal(err)
	}
	wrapped, err := wrapKey(key, []byte(mixed))
	if err == nil {
		_, err = unwrapInAnyForm(wrapped, composed)
	}
	if err != nil {
		t.Errorf("a new home: %v", err)
	}
}
