package node

import (
	"cmp"

	"github.com/quorate/quorate/internal/home/config"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/protocol/mpcsign/pairwise"
	"github.com/quorate/quorate/internal/service/party"
)

// fitPool gives a daemon's pool its memory, within the budget that it shares.
func fitPool(host *party.Host, m *group.Manifest, self group.Party, pool *config.Pool) error {
	switch {
	case !host.Daemon:
	case host.Budget == nil:
		pool.Memory = cmp.Or(pool.Memory, uint64(party.DefaultPoolMemory()))
	case self.Role == group.RoleServer:
		// The servers of async always have a run, so its memory is never another key's.
		pool.Attempts = cmp.Or(pool.Attempts, -1)
		attempts := max(pool.Attempts, 0)
		pool.Memory = cmp.Or(pool.Memory, uint64(pairwise.Estimate(m.Params(), 2, attempts+1, attempts/8+1)))
		return host.Budget.SetAside(host, int64(min(pool.Memory, 1<<62)))
	default:
		total := uint64(host.Budget.Total())
		pool.Memory = min(cmp.Or(pool.Memory, total), total)
	}
	return nil
}
