package transport

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Listen implements Network. Any text is an address.
func (m *Memory) Listen(_ context.Context, address string) (Listener, error) {
	l := &memoryListener{network: m, address: address, serving: make(chan struct{})}
	l.open, l.hangUp = context.WithCancel(context.Background())
	if _, taken := m.listeners.LoadOrStore(address, l); taken {
		return nil, fmt.Errorf("listen on %s: address already in use", address)
	}
	return l, nil
}

type memoryListener struct {
	network *Memory
	address string
	server  *Server // set before serving is closed
	serving chan struct{}
	open    context.Context // the calls under way end with it
	hangUp  context.CancelFunc

	mu       sync.Mutex
	stopping bool
	calls    sync.WaitGroup
}

var errNobodyListens = errors.New("connection refused")

func (l *memoryListener) Address() string { return l.address }

func (l *memoryListener) Serve(ctx context.Context, s *Server, grace time.Duration) error {
	l.server = s
	close(l.serving)
	<-ctx.Done()
	l.mu.Lock()
	l.stopping = true
	l.mu.Unlock()
	defer time.AfterFunc(grace, l.hangUp).Stop()
	go func() {
		l.calls.Wait()
		l.hangUp()
	}()
	<-l.open.Done()
	return l.Close()
}

func (l *memoryListener) Close() error {
	l.hangUp()
	l.network.listeners.CompareAndDelete(l.address, l)
	return nil
}

// accept lets one call in. Like a socket's queue, it holds a call that comes
// between Listen and Serve.
func (l *memoryListener) accept(ctx context.Context) (callee, error) {
	select {
	case <-l.serving:
	case <-l.open.Done():
		return callee{}, errNobodyListens
	case <-ctx.Done():
		return callee{}, ctx.Err()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.stopping {
		return callee{}, errNobodyListens
	}
	l.calls.Add(1)
	return callee{l.server, l.open, l.calls.Done}, nil
}

// A callee is the Server that takes one call.
type callee struct {
	*Server
	open  context.Context // ends if the Server hangs up
	leave func()          // is called once, when the call is over
}
