package node

import (
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node/mpcsvc"
)

func init() { profiles[group.ProfileMPC] = mpcsvc.New }
