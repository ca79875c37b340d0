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

// A door limits what strangers can cost before they have proved an identity.
type door struct {
	mu      sync.Mutex
	waiting []visitor // oldest first
	rates   map[netip.Prefix]*rate.Limiter
}

type visitor struct {
	conn   net.Conn
	source netip.Prefix
}

func newDoor() *door { return &door{rates: map[netip.Prefix]*rate.Limiter{}} }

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
// shut the door by holding connections open.
func (d *door) enter(c net.Conn) error {
	source := sourceOf(c)
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.rates[source] == nil {
		if len(d.rates) >= maxSources {
			clear(d.rates)
		}
		d.rates[source] = rate.NewLimiter(handshakeRate, handshakeBurst)
	}
	if !d.rates[source].Allow() {
		return Busy("%s is over the limit of %d handshakes a second", source, handshakeRate)
	}
	if len(d.waiting) >= maxHandshakes {
		counts, most := map[netip.Prefix]int{}, 0
		for _, v := range d.waiting {
			counts[v.source]++
			most = max(most, counts[v.source])
		}
		i := slices.IndexFunc(d.waiting, func(v visitor) bool { return counts[v.source] == most })
		_ = d.waiting[i].conn.Close()
		d.waiting = slices.Delete(d.waiting, i, i+1)
	}
	d.waiting = append(d.waiting, visitor{c, source})
	return nil
}

func (d *door) leave(c net.Conn) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.waiting = slices.DeleteFunc(d.waiting, func(v visitor) bool { return v.conn == c })
}
