package node

import (
	"github.com/quorate/quorate/internal/node/epochsvc"
	"github.com/quorate/quorate/internal/node/party"
)

func init() {
	residents = append(residents, func(host *party.Host) (party.Resident, error) { return epochsvc.New(host), nil })
}
