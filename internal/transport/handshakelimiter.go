package transport

import (
	"net"
	"net/netip"
	"slices"
	"sync"

	"golang.org/x/time/rate"
)

// maxSources bounds the table of addresses whose handshakes are counted.
const maxSources = 4096

// A handshakeLimiter limits what strangers can cost before they have proved an identity.
type handshakeLimiter struct {
	// keys is how many share the port. Each has connections of its own from a peer.
	keys int

	mu      sync.Mutex
	waiting []visitor // oldest first
	rates   map[netip.Prefix]*rate.Limiter
}

type visitor struct {
	conn   net.Conn
	source netip.Prefix
}

func newHandshakeLimiter() *handshakeLimiter {
	return &handshakeLimiter{rates: map[netip.Prefix]*rate.Limiter{}}
}

// sourceOf is an IPv4 address, or the /64 that one IPv6 host may command.
func sourceOf(c net.Conn) netip.Prefix {
	tcp, ok := c.RemoteAddr().(*net.TCPAddr)
	if !ok {
		return netip.Prefix{}
	}
	addr := tcp.AddrPort().Addr().Unmap()
	prefix, _ := addr.Prefix(min(addr.BitLen(), 64))
	return prefix
}

// enter lets c begin its handshake. When there is no room, it drops the oldest
// handshake of the source that has most. To refuse c instead would let anyone
// keep all others out by holding connections open.
func (l *handshakeLimiter) enter(c net.Conn) error {
	source := sourceOf(c)
	l.mu.Lock()
	defer l.mu.Unlock()
	scale := 1 + l.keys/keysPerLimit
	if l.rates[source] == nil || l.rates[source].Burst() < scale*handshakeBurst {
		if len(l.rates) >= maxSources {
			clear(l.rates)
		}
		l.rates[source] = rate.NewLimiter(rate.Limit(scale*handshakeRate), scale*handshakeBurst)
	}
	if !l.rates[source].Allow() {
		return Busy("%s is over the limit of %d handshakes a second", source, scale*handshakeRate)
	}
	if len(l.waiting) >= scale*maxHandshakes {
		counts, most := map[netip.Prefix]int{}, 0
		for _, v := range l.waiting {
			counts[v.source]++
			most = max(most, counts[v.source])
		}
		i := slices.IndexFunc(l.waiting, func(v visitor) bool { return counts[v.source] == most })
		_ = l.waiting[i].conn.Close()
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	l.waiting = append(l.waiting, visitor{c, source})
	return nil
}

func (l *handshakeLimiter) leave(c net.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.waiting = slices.DeleteFunc(l.waiting, func(v visitor) bool { return v.conn == c })
}
