//go:build linux

package clients

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/kms"
	vault "github.com/hashicorp/vault/api"

	"github.com/quorate/quorate/internal/admin/bench"
	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/service/client"
)

func ownCPU() time.Duration {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // fails only for a bad argument
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// askAgent makes the call that the PKCS #11 module would, for a message of under 256 bytes.
func askAgent(socket string, key, message []byte) error {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	id := sha256.Sum256(key)
	if _, err := fmt.Fprintf(conn, "\x01\x02\x07quorate\x14%s\x00\x00\x00\x00%c%s\x00\x00\x00\x00", id[:20], len(message), message); err != nil {
		return err
	}
	reply, err := io.ReadAll(conn)
	if err == nil && len(reply) != 8+3309 {
		err = fmt.Errorf("the agent replied %x", reply)
	}
	return err
}

// BenchmarkDoor signs through each door, one request at a time, with 2-of-3
// coordinator daemons. It reports the CPU time of the door's process, and how much
// that is above a client's that asks the group directly. Run it with -benchtime 1000x.
func BenchmarkDoor(b *testing.B) {
	g := daemontest.Keygen(b, group.ProfileCoordinator, 2, 3).Start()
	direct, home, socket := g.Client(), filepath.Join(g.Dir, "client"), filepath.Join(b.TempDir(), "s")
	agent, _ := open(b, "agent", "--home", home, "--socket", socket)
	kmsDoor, kmsURL := open(b, "kms", "--home", home, "--credentials-file", credentialsFile(b))
	transit, transitURL := open(b, "transit", "--home", home, "--token-file", daemontest.File(b, []byte(token)))
	kmsAPI := newKMS(kmsURL, credentials)
	transitAPI, err := vault.NewClient(&vault.Config{Address: transitURL})
	must(b, err)
	transitAPI.SetToken(token)

	for _, door := range []struct {
		name    string
		process *daemontest.Daemon
		sign    func(message []byte) error
	}{
		{"agent", agent, func(m []byte) error { return askAgent(socket, g.Manifest.Key.Bytes(), m) }},
		{"kms", kmsDoor, func(m []byte) error {
			_, err := kmsAPI.Sign(b.Context(), &kms.SignInput{KeyId: new("alias/quorate"), Message: m, SigningAlgorithm: algorithm})
			return err
		}},
		{"transit", transit, func(m []byte) error {
			_, err := transitAPI.Logical().Write("transit/sign/quorate", map[string]any{"input": m})
			return err
		}},
	} {
		b.Run(door.name, func(b *testing.B) {
			through := -door.process.CPU()
			for i := range b.N {
				must(b, door.sign(fmt.Append(nil, "message ", i)))
			}
			through += door.process.CPU()
			without := -ownCPU()
			for i := range b.N {
				_, err := direct.Sign(b.Context(), request.Input{Message: request.Bytes(fmt.Append(nil, "message ", i))}, client.Options{})
				must(b, err)
			}
			without += ownCPU()
			baseline, err := bench.MeasureBaseline(min(b.N, 500))
			must(b, err)
			inB := func(cpu time.Duration) float64 { return cpu.Seconds() * 1000 / float64(b.N) / baseline.B }
			_, peak := door.process.Memory()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(inB(through), "B-in-door")
			b.ReportMetric(inB(through-without), "B-added")
			b.ReportMetric(float64(peak)/1e6, "MB-peak")
		})
	}
}
