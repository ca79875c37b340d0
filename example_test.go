package quorate_test

import (
	"context"
	"crypto/mldsa"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/quorate/quorate"
)

// trialGroup makes a throwaway 3-of-5 group and runs it in this process.
func trialGroup() (g *quorate.Group, cleanUp func()) {
	dir, err := os.MkdirTemp("", "quorate-example-*")
	if err != nil {
		log.Fatal(err)
	}
	config := quorate.Config{Profile: quorate.Coordinator, Threshold: 3, Signers: 5, NoPassphrase: true}
	if _, err := quorate.Generate(context.Background(), dir, config); err != nil {
		log.Fatal(err)
	}
	if g, err = quorate.OpenDir(dir, nil); err != nil {
		log.Fatal(err)
	}
	return g, func() {
		if err := errors.Join(g.Close(), os.RemoveAll(dir)); err != nil {
			log.Fatal(err)
		}
	}
}

func Example() {
	group, cleanUp := trialGroup()
	defer cleanUp()

	message, opts := []byte("release 1.0"), &mldsa.Options{Context: "releases"}
	signature, err := group.Sign(nil, message, opts)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(len(signature), mldsa.Verify(group.PublicKey(), message, signature, opts))
	// Output: 3309 <nil>
}

func ExampleGroup_SignReader() {
	group, cleanUp := trialGroup()
	defer cleanUp()

	for _, with := range [][]int{{1, 3, 5}, {1, 3}} {
		_, err := group.SignReader(context.Background(), strings.NewReader("a long file"), &quorate.SignOptions{With: with})
		fmt.Println(with, "signed:", err == nil, "no quorum:", errors.Is(err, quorate.ErrNoQuorum))
	}
	// Output:
	// [1 3 5] signed: true no quorum: false
	// [1 3] signed: false no quorum: true
}

func ExampleDial() {
	group, err := quorate.Dial("/etc/quorate/client", []byte(os.Getenv("QUORATE_PASSPHRASE")))
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = group.Close() }()

	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	signature, err := group.WithContext(ctx).Sign(nil, []byte("release 1.0"), nil)
	fmt.Println(len(signature), err)
}
