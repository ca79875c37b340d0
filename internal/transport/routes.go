package transport

import (
	"context"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/quorate/quorate/internal/base/digest"
)

// A Rule says who may call one method.
type Rule struct {
	Allow Access
	// AnyEpoch lets in a caller that holds another manifest, or none.
	AnyEpoch bool
	// Idle, if set, bounds each wait of the handler for a message after the
	// first. The wait for the first is always bounded, by Patience.
	Idle time.Duration
}

// Rules maps a method's full name, as generated, to its rule.
type Rules map[string]Rule

// Routes is the table of the methods that a party serves in one epoch.
type Routes struct {
	manifest digest.Digest
	about    string
	methods  map[string]route

	live   context.Context
	retire context.CancelFunc

	mu    sync.Mutex // orders the start of a call and the table's retirement
	calls sync.WaitGroup
}

type route struct {
	Rule
	table *Routes
	serve func(grpc.ServerStream) error
}

// NewRoutes returns an empty table for the manifest with the given hash. The
// text about, such as "signer-2 of profile mpc, in epoch 3", goes into refusals.
func NewRoutes(manifest digest.Digest, about string) *Routes {
	live, retire := context.WithCancel(context.Background())
	return &Routes{manifest: manifest, about: about, methods: map[string]route{}, live: live, retire: retire}
}

// Retire cancels the calls under way and lets no more begin. The channel is
// closed when every handler has returned.
func (r *Routes) Retire() <-chan struct{} {
	r.mu.Lock()
	r.retire()
	r.mu.Unlock()
	drained := make(chan struct{})
	go func() {
		r.calls.Wait()
		close(drained)
	}()
	return drained
}

// enter reports whether a call may begin. If so, it must end with leave.
func (r *Routes) enter() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.live.Err() != nil {
		return false
	}
	r.calls.Add(1)
	return true
}

func (r *Routes) leave() { r.calls.Done() }

// Add serves those methods of a generated service that have a rule. A method
// without one cannot be called. Add panics if a rule names no method of desc.
func (r *Routes) Add(desc *grpc.ServiceDesc, impl any, rules Rules) {
	handlers := map[string]func(grpc.ServerStream) error{}
	for _, m := range desc.Methods {
		handlers["/"+desc.ServiceName+"/"+m.MethodName] = func(s grpc.ServerStream) error {
			reply, err := m.Handler(impl, s.Context(), s.RecvMsg, nil)
			if err != nil {
				return err
			}
			return s.SendMsg(reply)
		}
	}
	for _, m := range desc.Streams {
		handlers["/"+desc.ServiceName+"/"+m.StreamName] = func(s grpc.ServerStream) error { return m.Handler(impl, s) }
	}
	for name, rule := range rules {
		if handlers[name] == nil {
			panic(fmt.Sprintf("transport: %s has no method %s", desc.ServiceName, name))
		}
		r.methods[name] = route{rule, r, handlers[name]}
	}
}
