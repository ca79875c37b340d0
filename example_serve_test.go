package quorate_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// onFreePorts makes a throwaway 2-of-3 group, and a listener for each of its parties.
func onFreePorts(profile quorate.Profile) (dir string, listeners map[string]net.Listener) {
	dir, err := os.MkdirTemp("", "quorate-example-*")
	check(err)
	_, err = quorate.Generate(context.Background(), dir, quorate.Config{Profile: profile, Threshold: 2, Signers: 3, NoPassphrase: true})
	check(err)
	configs, err := filepath.Glob(filepath.Join(dir, "*", "config.toml"))
	check(err)
	listeners = map[string]net.Listener{}
	peers := "version = 1\n[peers]\n"
	for _, path := range configs {
		if party := filepath.Base(filepath.Dir(path)); party != "client" {
			listeners[party], err = net.Listen("tcp", "127.0.0.1:0")
			check(err)
			peers += fmt.Sprintf("%s = %q\n", party, listeners[party].Addr())
		}
	}
	for _, path := range configs {
		check(os.WriteFile(path, []byte(peers), 0o600))
	}
	return dir, listeners
}

func ExampleServe() {
	dir, listeners := onFreePorts(quorate.MPC)
	defer func() { check(os.RemoveAll(dir)) }()
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	// In earnest, each signer is on a machine of its own.
	for signer, listener := range listeners {
		serving.Go(func() {
			check(quorate.Serve(ctx, filepath.Join(dir, signer), &quorate.ServeOptions{
				Listener: listener,
				Logger:   slog.New(slog.DiscardHandler),
				Decide: func(_ context.Context, r *quorate.Request) error {
					if signer != "signer-1" && r.Context != "payments" {
						return errors.New("only payments are signed")
					}
					return nil
				},
			}))
		})
	}

	group, err := quorate.Dial(filepath.Join(dir, "client"), nil)
	check(err)
	defer func() { check(group.Close()) }()
	for _, purpose := range []string{"payments", "releases"} {
		_, err := group.SignReader(ctx, strings.NewReader("pay 5"), &quorate.SignOptions{Context: purpose})
		fmt.Println(purpose, err == nil, errors.Is(err, quorate.ErrRefused), quorate.Refusals(err))
	}
	// Output:
	// payments true false []
	// releases false true [{signer-2 only payments are signed} {signer-3 only payments are signed}]
}

func ExampleGroup_File() {
	group, cleanUp := trialGroup()
	defer cleanUp()

	id, err := group.File(context.Background(), strings.NewReader("release 1.0"), &quorate.SignOptions{Reason: "ticket 41"})
	check(err)
	// Later, and perhaps in another process:
	signature, err := group.Fetch(context.Background(), id)
	for errors.Is(err, quorate.ErrPending) {
		time.Sleep(time.Second)
		signature, err = group.Fetch(context.Background(), id)
	}
	fmt.Println(len(signature), err)
	// Output: 3309 <nil>
}

func ExampleGroup_Refresh() {
	group, cleanUp := trialGroup()
	defer cleanUp()

	check(group.Refresh(context.Background()))
	status := group.Status(context.Background())
	fmt.Println(status.Epoch, status.CanSign)
	// Output: 2 true
}
