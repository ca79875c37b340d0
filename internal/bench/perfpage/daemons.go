package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"github.com/quorate/quorate/internal/bench"
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node/config"
	"github.com/quorate/quorate/internal/store"
)

var errNoNamespaces = errors.New("cannot make network namespaces, which takes root on Linux")

// A daemonRow holds the median times of `quorate sign` against real daemons, in
// milliseconds.
type daemonRow struct {
	Undelayed, Delayed float64
	Runs               int
}

// A cluster is a group's daemons, each in a namespace of its own.
type cluster struct {
	binary, dir string
	wan         *wan
	clientHost  int
}

// measureDaemons makes a key, serves it, and signs a small file c.MinRuns times.
func measureDaemons(ctx context.Context, binary string, c bench.Case) (median float64, err error) {
	parties := c.Profile.Parties(c.Signers)
	w, err := newWAN(len(parties), c.Shape.Delay)
	if err != nil {
		return 0, err
	}
	defer w.close()
	dir, err := os.MkdirTemp("", "quorate-wan")
	if err != nil {
		return 0, err
	}
	defer func() { _ = os.RemoveAll(dir) }()

	// The client sits beside the coordinator.
	cl := &cluster{binary: binary, dir: dir, wan: w, clientHost: slices.Index(parties, group.Coordinator)}
	if err := cl.makeKey(ctx, c, parties); err != nil {
		return 0, err
	}
	for i, p := range parties {
		daemon := exec.CommandContext(ctx, binary, "serve", "--home", filepath.Join(dir, "key", p.String()))
		if err := w.start(i, daemon); err != nil {
			return 0, err
		}
		defer func() {
			_ = daemon.Process.Kill()
			_ = daemon.Wait()
		}()
	}
	if err := cl.run(ctx, "status", "--home", "key/client", "--wait", "30s"); err != nil {
		return 0, err
	}

	times := make([]float64, 1+c.MinRuns) // the first opens the daemons' connections
	for k := range times {
		start := time.Now()
		if err := cl.run(ctx, "sign", "--home", "key/client", "key/public.pem"); err != nil {
			return 0, err
		}
		times[k] = time.Since(start).Seconds() * 1000
	}
	slices.Sort(times[1:])
	return times[1+c.MinRuns/2], nil
}

func (cl *cluster) makeKey(ctx context.Context, c bench.Case, parties []group.Party) error {
	err := cl.run(ctx, "keygen", "--dir", "key", "--no-passphrase", "--profile", string(c.Profile),
		"--threshold", strconv.Itoa(c.Threshold), "--signers", strconv.Itoa(c.Signers))
	if err != nil {
		return err
	}
	peers := config.Addresses{}
	for i, p := range parties {
		peers[p] = netip.AddrPortFrom(cl.wan.address(i), config.DefaultBasePort).String()
	}
	for _, p := range append(slices.Clone(parties), group.Client) {
		home, err := store.Open(store.Dir(filepath.Join(cl.dir, "key", p.String())))
		if err != nil {
			return err
		}
		if err := config.SetAddresses(home, peers[p], peers); err != nil {
			return err
		}
	}
	return nil
}

// run runs quorate on the client's host.
func (cl *cluster) run(ctx context.Context, args ...string) error {
	var output bytes.Buffer
	cmd := exec.CommandContext(ctx, cl.binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = cl.dir, &output, &output
	err := cl.wan.start(cl.clientHost, cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("quorate %s: %w\n%s", args[0], err, &output)
	}
	return nil
}
