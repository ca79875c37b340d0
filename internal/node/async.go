package node

import (
	"github.com/quorate/quorate/internal/group"
	"github.com/quorate/quorate/internal/node/asyncsvc"
)

func init() { profiles[group.ProfileAsync] = asyncsvc.New }
