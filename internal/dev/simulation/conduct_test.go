package simulation

import (
	"bytes"
	"fmt"
	"hash/fnv"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/service/servicetest"
	"github.com/quorate/quorate/internal/transport/rpc/nodepb"
)

// A conduct is what a faulty machine does to the messages of its honest daemon.
// It decides for each peer anew, so that they see different things.
type conduct struct {
	deed   string
	scope  string
	spares []*machine // the peers that it treats well
	from   int        // the first message of a call or link that it touches
	oneIn  int
	seed   uint64
}

func (c *conduct) String() string {
	return fmt.Sprintf("%s 1 in %d %s from number %d on, sparing %v", c.deed, c.oneIn, c.scope, c.from, c.spares)
}

func (h *history) newConduct(rng *rand.Rand, roles ...group.Role) {
	for _, f := range h.cheats(roles...) {
		c := &conduct{
			deed:  oneOf(rng, "stalls at", "delays", "withholds", "hangs up at", "repeats", "swaps", "falsifies", "falsifies", "falsifies"),
			scope: oneOf(rng, "messages", "messages", "messages but pings", "messages but pings", "frames", "requests", "replies"),
			from:  oneOf(rng, 0, 0, 0, 1, 2, rng.IntN(12)), oneIn: oneOf(rng, 1, 1, 2, 8), seed: rng.Uint64(),
		}
		if rng.IntN(2) == 0 {
			c.spares = someOf(rng, h.Machines())
		}
		if slices.Contains(h.cheats(group.RoleCoordinator), f) && rng.IntN(2) == 0 {
			c = &conduct{deed: "repeats", scope: "frames", from: 2 + rng.IntN(2), oneIn: 1} // round 2 or 3, for a second answer
		}
		if rng.IntN(6) == 0 {
			c = nil
			h.tell("%s behaves", f)
		} else {
			h.tell("%s %v", f, c)
		}
		h.faulty[f].Store(c)
	}
}

func isPing(m *servicetest.Message) bool { return m.Method == nodepb.Node_Ping_FullMethodName }

func (c *conduct) covers(m *servicetest.Message) bool {
	outside := map[string]bool{"messages but pings": isPing(m), "frames": m.Body != nil && frameOf(m) == nil, "requests": m.Reply, "replies": !m.Reply}
	return !outside[c.scope] && m.From != m.To && m.Index >= c.from && !slices.Contains(c.spares, m.To)
}

// misbehave taps all that a faulty machine sends.
func (h *history) misbehave(m *servicetest.Message) {
	older := h.overhear(m)
	c := h.faulty[m.From].Load()
	if c == nil || !c.covers(m) {
		return
	}
	place := fnv.New64a()
	_, _ = fmt.Fprint(place, m.To, m.Method, m.Reply, m.Index, len(older)) // never fails
	rng := rand.New(rand.NewPCG(c.seed, place.Sum64()))
	if rng.IntN(c.oneIn) > 0 {
		return
	}
	h.seen.add("misdeed: a member " + c.deed + " a message")
	switch c.deed {
	case "stalls at":
		<-m.Done()
	case "delays":
		m.Wait(oneOf(rng, 300*time.Millisecond, 3*time.Second, 25*time.Second))
	case "withholds":
		m.Lose()
	case "hangs up at":
		m.Break()
	case "repeats":
		m.Repeat()
	case "swaps": // for an earlier one, or another peer's
		if len(older) > 0 {
			old := oneOf(rng, older...)
			m.Body, m.Frame = proto.Clone(old.Body), bytes.Clone(old.Frame)
		}
	case "falsifies":
		if m.Body == nil {
			m.Frame = falseBytes(rng, m.Frame)
		} else {
			falsify(rng, m.Body.ProtoReflect())
		}
	}
}

// overhear keeps a copy of m, unless it is bulk. It returns the messages that have
// had m's place in earlier calls.
func (h *history) overhear(m *servicetest.Message) (older []*servicetest.Message) {
	if isPing(m) || m.Index > 24 || len(m.Frame) > 64<<10 {
		return nil
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, old := range h.overheard {
		if old.Method == m.Method && old.Reply == m.Reply && old.Index == m.Index {
			older = append(older, old)
		}
	}
	if len(older) < 16 {
		h.overheard = append(h.overheard, &servicetest.Message{
			From: m.From, To: m.To, Method: m.Method, Call: m.Call, Index: m.Index, Reply: m.Reply, Body: proto.Clone(m.Body), Frame: bytes.Clone(m.Frame),
		})
	}
	return older
}

func falseBytes(rng *rand.Rand, b []byte) []byte {
	b = bytes.Clone(b)
	switch kind := rng.IntN(10); {
	case len(b) == 0 || kind == 0:
		return append(b, byte(rng.Uint32()))
	case kind == 1:
		return b[:rng.IntN(len(b))]
	case kind == 2:
		b[rng.IntN(min(len(b), 40))] ^= 1 << rng.IntN(8)
	default:
		b[rng.IntN(len(b))] ^= 1 << rng.IntN(8)
	}
	return b
}

// falsify changes one field, mostly one that is set.
func falsify(rng *rand.Rand, m protoreflect.Message) {
	var choices []weighted[protoreflect.FieldDescriptor]
	for i, fields := 0, m.Descriptor().Fields(); i < fields.Len(); i++ {
		choice := weighted[protoreflect.FieldDescriptor]{1, fields.Get(i)}
		if m.Has(choice.value) {
			choice.weight = 12
		}
		choices = append(choices, choice)
	}
	if len(choices) == 0 {
		return
	}
	field := draw(rng, choices)
	if !field.IsList() {
		old := m.NewField(field)
		if m.Has(field) {
			old = m.Get(field)
		}
		m.Set(field, falseValue(rng, field, old))
		return
	}
	list := m.Mutable(field).List()
	i := rng.IntN(list.Len() + 1)
	if i == list.Len() {
		list.Append(list.NewElement())
	}
	list.Set(i, falseValue(rng, field, list.Get(i)))
}

func falseValue(rng *rand.Rand, field protoreflect.FieldDescriptor, old protoreflect.Value) protoreflect.Value {
	number := oneOf(rng, rng.Uint64N(6), rng.Uint64N(6), 1<<15, math.MaxUint64)
	switch field.Kind() {
	case protoreflect.MessageKind:
		falsify(rng, old.Message())
		return old
	case protoreflect.BytesKind:
		return protoreflect.ValueOfBytes(falseBytes(rng, old.Bytes()))
	case protoreflect.StringKind:
		return protoreflect.ValueOfString("a lie")
	case protoreflect.BoolKind:
		return protoreflect.ValueOfBool(!old.Bool())
	case protoreflect.EnumKind:
		return protoreflect.ValueOfEnum(protoreflect.EnumNumber(number))
	case protoreflect.Uint32Kind:
		return protoreflect.ValueOfUint32(uint32(number))
	case protoreflect.Uint64Kind:
		return protoreflect.ValueOfUint64(number)
	default:
		panic(fmt.Sprint("no lie is known for a field of kind ", field.Kind()))
	}
}
