package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
)

// A network is one namespace for each host, and namespace 0 with the bridge that
// joins them. None has a route to anywhere else.
type network struct{ made []string }

func namespace(host int) string { return fmt.Sprintf("quorate-%d-%d", os.Getpid(), host) }

// newNetwork returns what it made even with an error, for the caller to remove.
func newNetwork(ctx context.Context, hosts, mbits int) (*network, error) {
	n := new(network)
	for i := 0; i <= hosts; i++ {
		if err := command(ctx, "ip", "netns", "add", namespace(i)); err != nil {
			return n, err
		}
		n.made = append(n.made, namespace(i))
	}
	hub := namespace(0)
	steps := [][]string{{hub, "link", "add", "name", "hub", "up", "type", "bridge"}}
	for i := 1; i <= hosts; i++ {
		host, cable := namespace(i), "host"+strconv.Itoa(i)
		steps = append(steps,
			[]string{hub, "link", "add", "name", cable, "type", "veth", "peer", "name", "eth0", "netns", host},
			[]string{hub, "link", "set", "dev", cable, "master", "hub", "up"},
			[]string{host, "address", "add", address(i) + "/24", "dev", "eth0"},
			[]string{host, "link", "set", "dev", "eth0", "up"},
			[]string{host, "link", "set", "dev", "lo", "up"},
		)
	}
	for _, step := range steps {
		if err := command(ctx, append([]string{"ip", "-netns"}, step...)...); err != nil {
			return n, err
		}
	}
	for i := 1; i <= hosts && mbits > 0; i++ {
		err := command(ctx, "tc", "-netns", namespace(i), "qdisc", "add", "dev", "eth0", "root",
			"tbf", "rate", strconv.Itoa(mbits)+"mbit", "burst", "128kb", "latency", "100ms")
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// command runs in a host's namespace. ip replaces itself with the program.
func (*network) command(ctx context.Context, host int, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "ip", append([]string{"netns", "exec", namespace(host)}, args...)...)
}

func (n *network) remove() {
	for _, name := range n.made {
		if err := command(context.Background(), "ip", "netns", "delete", name); err != nil {
			fmt.Fprintln(os.Stderr, "wan:", err)
		}
	}
}
