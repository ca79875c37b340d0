// Package receiptclient collects the signers' statements for a receipt. See docs/receipts.md.
package receiptclient

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/receipt"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/transport"
	"github.com/quorate/quorate/internal/transport/rpc/evidencepb"
)

const (
	// patience bounds one call to a daemon.
	patience = 10 * time.Second
	// maxAsked is how many signers are asked at once.
	maxAsked = 16
)

// errTooOld is a party that does not know the call.
var errTooOld = errors.New("it runs a release of quorate that gives no statements")

// A Collector gathers statements for a client.
type Collector struct {
	// Manifest is the epoch whose statements are wanted.
	Manifest *group.Manifest
	Dial     func(group.Party) grpc.ClientConnInterface
	// Local says that the group runs in this process, and may be waiting for a passphrase.
	Local bool
}

// Collect asks the signers that are said to have signed r, and if too few of them
// answer, all others. It fails only if it gets no statement at all.
func (c Collector) Collect(ctx context.Context, r *request.Request, signature []byte, signers []int) (*receipt.Receipt, error) {
	n := c.Manifest.Signers()
	statements, errs := make([]*receipt.Statement, n), make([]error, n)
	out := &receipt.Receipt{Manifest: c.Manifest, Request: r, Signature: signature}
	// In another epoch, the same numbers may be other signers'.
	named := func(i int) bool { return r.Manifest == c.Manifest.Hash() && slices.Contains(signers, i+1) }
	for _, wave := range []bool{true, false} {
		var asking errgroup.Group
		asking.SetLimit(maxAsked)
		for i := range n {
			if named(i) == wave && !out.Complete() {
				asking.Go(func() error { statements[i], errs[i] = c.statement(ctx, r, i+1); return nil })
			}
		}
		_ = asking.Wait() // errs has them all
		out.Statements = slices.DeleteFunc(slices.Clone(statements), func(s *receipt.Statement) bool { return s == nil })
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	for i, err := range errs {
		if err == nil {
			continue
		}
		if errs[i] = fmt.Errorf("%s: %w", group.Signer(i+1), err); named(i) {
			why := err.Error()
			out.Absent = append(out.Absent, receipt.Absence{Signer: i + 1, Reason: strings.ToValidUTF8(why[:min(len(why), receipt.MaxExcuse)], "")})
		}
	}
	if len(out.Statements) == 0 {
		return nil, fault.Refused(fmt.Errorf("no signer gave a statement\n%w", errors.Join(errs...)))
	}
	return out, nil
}

// statement asks the coordinator or the servers, which a client is sure to reach,
// and then the signer itself.
func (c Collector) statement(ctx context.Context, r *request.Request, signer int) (_ *receipt.Statement, why error) {
	sources := []group.Party{group.Signer(signer)}
	if !c.Local {
		sources = append(c.Manifest.Profile.Parties(0), sources...)
	}
	for _, source := range sources {
		s, err := c.from(ctx, source, r, signer)
		if err == nil {
			return s, nil
		}
		if source.Role != group.RoleSigner && errors.Is(err, errTooOld) {
			err = fmt.Errorf("it was sought through %s, and %w", source, err)
		}
		if why == nil || !errors.Is(err, transport.ErrUnavailable) {
			why = err
		}
	}
	return nil, why
}

func (c Collector) from(ctx context.Context, source group.Party, r *request.Request, signer int) (*receipt.Statement, error) {
	if !c.Local {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, patience)
		defer cancel()
	}
	data, err := Ask(ctx, c.Dial(source), r, signer)
	if err != nil {
		return nil, err
	}
	s, err := receipt.OpenStatement(c.Manifest, r.Hash(), data)
	if err == nil && s.Signer != signer {
		return nil, fault.Refused(fmt.Errorf("%s gave the statement of signer-%d in its place", source, s.Signer))
	}
	return s, err
}

// Ask returns what one party gives as a signer's statement, unverified.
func Ask(ctx context.Context, conn grpc.ClientConnInterface, r *request.Request, signer int) ([]byte, error) {
	out, err := evidencepb.NewReceiptsClient(conn).Statement(ctx, &evidencepb.StatementRequest{Request: r.Marshal(), Signer: uint32(signer)})
	if status.Code(err) == codes.Unimplemented {
		err = fault.Refused(errTooOld)
	}
	return out.GetStatement(), err
}
