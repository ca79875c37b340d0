package servicetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/home/audit"
	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/home/store"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/pki/attestation"
	"github.com/quorate/quorate/internal/service/node"
	"github.com/quorate/quorate/internal/service/party"
)

// A Machine is one home and its place on the network. It keeps its name when a
// reshare gives it another place in the group.
type Machine struct {
	Name string
	Home *store.Home // unlocked
	// Evidence, if set before Start, makes its attestation reports.
	Evidence attestation.Source

	group *Group

	mu      sync.Mutex
	process *process // nil while nothing runs
	log     bytes.Buffer
}

// A process is one run of a daemon, or of a newcomer's join.
type process struct {
	node     *node.Node      // nil for a join
	life     context.Context // its calls and links end with it
	kill     context.CancelFunc
	shutDown context.CancelFunc
	ended    chan struct{}
}

func (m *Machine) String() string { return m.Name }

// Address is where the machine listens.
func (m *Machine) Address() string { return addressOf(m.Name) }

func (m *Machine) furnish(manifest *group.Manifest, secrets *group.Secrets, layout config.Layout) {
	m.group.t.Helper()
	layout.Party = secrets.Party
	m.group.check(errors.Join(m.Home.Stage(manifest, secrets), m.Home.Activate(manifest.Epoch, nil), config.Furnish(m.Home, layout)))
}

func (m *Machine) applyOptions() error {
	o := m.group.options
	return errors.Join(
		m.edit(store.ConfigFile, "# attempts = 32", fmt.Sprint("attempts = ", o.Pool)),
		m.edit(store.PolicyFile, "auto_approve = false", fmt.Sprint("auto_approve = ", o.AutoApprove)),
	)
}

func (m *Machine) running() *process {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.process
}

func (m *Machine) newProcess() (p *process, serving context.Context) {
	p = &process{ended: make(chan struct{})}
	p.life, p.kill = context.WithCancel(m.group.life)
	serving, p.shutDown = context.WithCancel(p.life)
	return p, serving
}

// launch makes p the machine's process until run returns.
func (m *Machine) launch(p *process, run func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.process = p
	go func() {
		defer close(p.ended)
		run()
		m.mu.Lock()
		defer m.mu.Unlock()
		m.process = nil
	}()
}

// Start runs the machine's daemon.
func (m *Machine) Start() *Machine {
	m.group.t.Helper()
	m.group.check(m.start())
	return m
}

func (m *Machine) start() error {
	p, serving := m.newProcess()
	network := port{m, p.life}
	listener, err := network.Listen(serving, m.Address())
	if err != nil {
		return err
	}
	level := new(slog.LevelVar)
	log := slog.New(slog.NewTextHandler(logWriter{m}, &slog.HandlerOptions{Level: level}))
	if p.node, err = node.Open(m.Home, node.Options{Log: log, Level: level, Evidence: m.Evidence, Network: network}); err != nil {
		return errors.Join(err, listener.Close())
	}
	m.launch(p, func() {
		if err := errors.Join(p.node.Serve(serving, listener), p.node.Close()); err != nil {
			log.Error("the daemon has failed", "error", err)
		}
	})
	return nil
}

// Stop takes the machine down as its peers see a crash: its calls and links
// break, and nothing more leaves it. Unlike in a crash, it closes its files.
func (m *Machine) Stop() {
	if p := m.running(); p != nil {
		p.kill()
		<-p.ended
	}
}

// ShutDown stops the daemon as SIGTERM does, so that calls under way may finish.
func (m *Machine) ShutDown() {
	if p := m.running(); p != nil {
		p.shutDown()
		<-p.ended
	}
}

// Restart is Stop and Start.
func (m *Machine) Restart() {
	m.group.t.Helper()
	m.Stop()
	m.Start()
}

// Node returns the machine's daemon, or nil if it is not running.
func (m *Machine) Node() *node.Node {
	if p := m.running(); p != nil {
		return p.node
	}
	return nil
}

// Env opens the party as a command does, beside its daemon or without one. It
// stays in the home's present epoch, and is released when the test ends.
func (m *Machine) Env() *party.Env {
	m.group.t.Helper()
	env, release, err := node.OpenEnv(m.Home, m.Network())
	m.group.check(err)
	m.group.t.Cleanup(func() { _ = release() }) // a test may have broken the log on purpose
	return env
}

// EditPolicy replaces the first old in policy.toml, which applies at once.
func (m *Machine) EditPolicy(old, replacement string) {
	m.group.t.Helper()
	m.group.check(m.edit(store.PolicyFile, old, replacement))
}

// EditConfig replaces the first old in config.toml, and reloads a running daemon.
func (m *Machine) EditConfig(old, replacement string) {
	m.group.t.Helper()
	m.group.check(m.edit(store.ConfigFile, old, replacement))
	if n := m.Node(); n != nil {
		m.group.check(n.Reload())
	}
}

func (m *Machine) edit(file, old, replacement string) error {
	text, err := m.Home.ReadFile(file)
	if err != nil {
		return err
	}
	if !bytes.Contains(text, []byte(old)) {
		return fmt.Errorf("%s of %s has no %q", file, m, old)
	}
	return m.Home.WriteFile(file, bytes.Replace(text, []byte(old), []byte(replacement), 1))
}

// Audit returns the entries of the audit log, with its chain checked. It first
// lets a second pass, in which the results that were noted reach the disk.
func (m *Machine) Audit() []audit.Entry {
	m.group.t.Helper()
	time.Sleep(time.Second)
	var entries []audit.Entry
	for record, err := range audit.Read(m.Home.Path(store.AuditFile)) {
		m.group.check(err)
		entries = append(entries, record.Entry)
	}
	return entries
}

// Events returns what Audit records of one request or proposal, by its ID or hash.
func (m *Machine) Events(request fmt.Stringer) []audit.Event {
	m.group.t.Helper()
	var events []audit.Event
	for _, e := range m.Audit() {
		if e.Request == request.String() {
			events = append(events, e.Event)
		}
	}
	return events
}

// Metric returns a counter or gauge of the running daemon, such as
// `quorate_requests_total{result="signed"}`, or 0 if it has no such series.
func (m *Machine) Metric(series string) float64 {
	m.group.t.Helper()
	families, err := m.Node().Gather()
	m.group.check(err)
	for _, family := range families {
		for _, metric := range family.GetMetric() {
			var labels []string
			for _, l := range metric.GetLabel() {
				labels = append(labels, fmt.Sprintf("%s=%q", l.GetName(), l.GetValue()))
			}
			if series == strings.TrimSuffix(family.GetName()+"{"+strings.Join(labels, ",")+"}", "{}") {
				return metric.GetCounter().GetValue() + metric.GetGauge().GetValue()
			}
		}
	}
	return 0
}

// Log returns all that the machine's daemons have logged.
func (m *Machine) Log() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.String()
}

type logWriter struct{ *Machine }

func (w logWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(p)
}
