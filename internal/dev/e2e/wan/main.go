// Command wan measures real daemons of profile mpc that are far apart. It puts
// each in a network namespace of its own, behind a relay that delays every
// packet, and prints the median time of a signature from a warm pool. With -sustain
// it then signs without a pause, and prints how many signatures a second it made.
//
// It needs Linux, root and iproute2, and leaves the machine's own network alone.
// Run it in a checkout:
//
//	go run ./internal/dev/e2e/wan -threshold 2 -signers 3 -rtt 50ms -mbits 100 -sustain 5m
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/quorate/quorate/internal/dev/e2e/relay"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
)

var (
	threshold  = flag.Int("threshold", 2, "the number of signers needed")
	signers    = flag.Int("signers", 3, "the number of signers, at most 32")
	rtt        = flag.Duration("rtt", 50*time.Millisecond, "the round trip between any two signers")
	signatures = flag.Int("signatures", 21, "how many signatures to time")
	mbits      = flag.Int("mbits", 0, "the megabits a second that each signer can send; 0 for no limit")
	sustain    = flag.Duration("sustain", 0, "how long to sign without a pause, one request at a time")
	limit      = flag.Duration("limit", 20*time.Minute, "give up after this long")
	asJSON     = flag.Bool("json", false, "print the result as JSON")
)

// Within its namespace each daemon listens here, and its relay on the same port
// of the namespace's own address.
const (
	port   = ":7400"
	inside = "127.0.0.1" + port
)

// address is in the range that RFC 2544 keeps for benchmarks.
func address(signer int) string { return "198.18.0." + strconv.Itoa(signer) }

func main() {
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	ctx, cancel := context.WithTimeout(ctx, *limit)
	var err error
	switch flag.Arg(0) { // the command runs itself within the namespaces
	case "":
		err = run(ctx)
	case "relay":
		err = runRelay(ctx, flag.Arg(1))
	case "measure":
		err = measure(ctx, flag.Arg(1))
	default:
		err = errors.New("it takes only flags; see -help")
	}
	cancel()
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "wan:", err)
		os.Exit(1)
	}
}

func runRelay(ctx context.Context, host string) error {
	ln, err := net.Listen("tcp", host+port)
	if err != nil {
		return err
	}
	defer relay.New(ln, inside, *rtt/2).Close()
	<-ctx.Done()
	return nil
}

func command(ctx context.Context, args ...string) error {
	if out, err := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%q: %w: %s", args, err, out)
	}
	return nil
}

func run(ctx context.Context) error {
	if err := group.CheckSize(*threshold, *signers); err != nil {
		return err
	}
	if *signers > 32 || *signatures < 1 || *rtt < 0 || *mbits < 0 || *sustain < 0 {
		return errors.New("give at most 32 signers, at least one signature, and no negative number")
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	work, err := os.MkdirTemp("", "quorate-wan-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(work) }()
	network, err := newNetwork(ctx, *signers, *mbits)
	defer network.remove()
	if err != nil {
		return fmt.Errorf("cannot make network namespaces, which takes root and iproute2: %w", err)
	}
	quorate, keys := filepath.Join(work, "quorate"), filepath.Join(work, "keys")
	if err := command(ctx, "go", "build", "-trimpath", "-o", quorate, "github.com/quorate/quorate/cmd/quorate"); err != nil {
		return err
	}
	if err := makeGroup(ctx, quorate, keys); err != nil {
		return err
	}

	again := append([]string{self}, os.Args[1:]...)
	for i := 1; i <= *signers; i++ {
		for _, args := range [][]string{
			slices.Concat(again, []string{"relay", address(i)}),
			{quorate, "serve", "--home", filepath.Join(keys, group.Signer(i).String())},
		} {
			cmd := network.command(ctx, i, args...)
			if err := cmd.Start(); err != nil {
				return err
			}
			defer func() { _, _ = cmd.Process.Kill(), cmd.Wait() }()
		}
	}
	client := network.command(ctx, 1, append(again, "measure", filepath.Join(keys, group.Client.String()))...)
	client.Stdout, client.Stderr = os.Stdout, os.Stderr
	if err = client.Run(); ctx.Err() != nil {
		return fmt.Errorf("stopped before the last signature; a pool can take minutes to fill, so see -limit: %w", ctx.Err())
	}
	return err
}

// makeGroup puts the client beside signer 1, so that the time is the group's own.
// A client elsewhere adds its round trip.
func makeGroup(ctx context.Context, quorate, dir string) error {
	err := command(ctx, quorate, "keygen", "--dir", dir, "--profile", "mpc", "--no-passphrase",
		"--threshold", strconv.Itoa(*threshold), "--signers", strconv.Itoa(*signers))
	if err != nil {
		return err
	}
	peers := config.Addresses{}
	for i := 1; i <= *signers; i++ {
		peers[group.Signer(i)] = address(i) + port
	}
	for _, p := range append(group.ProfileMPC.Parties(*signers), group.Client) {
		home, err := store.Open(store.Dir(filepath.Join(dir, p.String())))
		if err != nil {
			return err
		}
		listen := inside
		if p == group.Client {
			listen, peers[group.Signer(1)] = "", inside
		}
		if err := config.SetAddresses(home, listen, peers); err != nil {
			return err
		}
	}
	return nil
}
