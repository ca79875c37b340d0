package client

import (
	"context"

	"github.com/quorate/quorate/internal/node/epochsvc"
	"github.com/quorate/quorate/internal/store"
)

func init() {
	fetchEpochs = func(ctx context.Context, home *store.Home) error {
		_, err := epochsvc.CatchUp(ctx, home)
		return err
	}
}
