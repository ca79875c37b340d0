package main

import (
	"cmp"
	"context"
	"crypto"
	"errors"
	"fmt"
	"io"
	"math/big"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/home/kept"
	"github.com/quorate/quorate/internal/key/group"
	"github.com/quorate/quorate/internal/key/request"
	"github.com/quorate/quorate/internal/pki/ca"
	"github.com/quorate/quorate/internal/pki/tbs"
	"github.com/quorate/quorate/internal/service/approvals/filed"
	"github.com/quorate/quorate/internal/service/approvals/review"
	"github.com/quorate/quorate/internal/service/client"
	"github.com/quorate/quorate/internal/service/keeping"
)

// caSigning holds the flags of every ca command that asks for a signature.
type caSigning struct {
	*signing
	out        *pemOutput
	findRecord func() (*ca.Record, error)
	noWait     bool
	receipt    bool
}

func caSigningFlags(cmd *cobra.Command) *caSigning {
	s := &caSigning{signing: signingFlags(cmd), out: pemOutputFlags(cmd)}
	s.findRecord = recordFlag(cmd, s.target)
	cmd.Flags().BoolVar(&s.noWait, "no-wait", false, "file the request and print its id, for quorate ca finish")
	receiptFlag(cmd, &s.receipt)
	return s
}

// errFiled ends the making of a certificate, CRL or CSR whose request is filed.
var errFiled = errors.New("the request is filed")

// sign runs produce with the group as a CA. If the request is only filed, it says
// so, and done is false. With done, an error is about the receipt alone. The signers are told of any DER that produce returns.
func (s *caSigning) sign(cmd *cobra.Command, record *ca.Record, produce func(*ca.Authority) ([]byte, error)) (done bool, err error) {
	if !s.noWait {
		if err := errors.Join(s.out.check(cmd), s.out.checkReceipt(cmd, s.receipt)); err != nil {
			return false, err
		}
	}
	g, err := s.open(cmd)
	if err != nil {
		return false, err
	}
	var signed *client.Result
	if s.receipt {
		g.Options.Receipt = func(r *client.Result) { signed = r }
	}
	f, a := &filer{groupSigner: g, record: record}, &ca.Authority{Signer: g, Record: record}
	if s.noWait {
		a.Signer = f
	}
	a.Signer = namer{a.Signer, &g.Name}
	der, err := produce(a)
	if err == nil && der != nil {
		s.tellSigners(cmd, g.Client, der)
	}
	// A receipt that cannot be had must not cost the certificate.
	var noReceipt error
	if err == nil && signed != nil {
		noReceipt = writeReceipt(cmd, g.Client, signed, s.out.path+receiptSuffix)
	}
	g.close()
	if err != nil && !errors.Is(err, errFiled) {
		return false, s.adviseIfDown(err)
	}
	if s.noteLocal(cmd); err == nil {
		return true, noReceipt
	}
	id := f.request.Hash().String()
	warnf(cmd, "note: once it is approved, and within 7 days of %s, run `quorate ca finish --out %s %s` with the same home and record",
		f.request.Deadline.UTC().Format(time.RFC3339), cmp.Or(s.out.path, "FILE"), id)
	if *s.out.json {
		return false, printJSON(cmd, map[string]string{"request": id})
	}
	printf(cmd, "%s", id)
	return false, nil
}

func (o *pemOutput) checkReceipt(cmd *cobra.Command, wanted bool) error {
	if wanted && o.path == stdio {
		return usagef(cmd, "the receipt goes beside the result; name that with --out")
	}
	return nil
}

// A namer names each request for what it signs, so that lists tell them apart.
type namer struct {
	crypto.Signer
	name *string
}

func (n namer) Sign(random io.Reader, body []byte, opts crypto.SignerOpts) ([]byte, error) {
	name := "CRL" // not parsed for its number, as it may be very long
	if c, err := tbs.Certificate(body); err == nil {
		name = "certificate for " + ca.FormatName(c.RawSubject)
	} else if csr, err := tbs.CSR(body); err == nil {
		name = "CSR for " + ca.FormatName(csr.RawSubject)
	}
	*n.name = strings.ToValidUTF8(name[:min(len(name), request.MaxName)], "")
	return n.Signer.Sign(random, body, opts)
}

// A filer is a crypto.Signer that files a request, and fails with errFiled.
type filer struct {
	*groupSigner
	record  *ca.Record
	request *request.Request
}

func (f *filer) Sign(_ io.Reader, body []byte, _ crypto.SignerOpts) (_ []byte, err error) {
	const clockError = 24 * time.Hour
	if err := f.record.File(body, time.Now().Add(cmp.Or(f.Options.Timeout, filed.DefaultWindow)).Add(filed.KeepEnded+clockError)); err != nil {
		return nil, err
	}
	f.request, err = f.Client.File(f.Context, request.Input{Message: request.Bytes(body), Name: f.Name, Reason: f.Reason}, f.Options)
	return nil, cmp.Or(err, errFiled)
}

// tellTime is how long signers that are away can hold up a result.
const tellTime = 3 * time.Second

// tellSigners brings a signed certificate or CRL to every signer within reach.
// Those that signed it keep it in any case, without its signature.
func (t *target) tellSigners(cmd *cobra.Command, c *client.Client, der []byte) {
	s := c.Session()
	ctx, cancel := context.WithTimeout(cmd.Context(), tellTime+time.Duration(len(der)>>20)*time.Second)
	defer cancel()
	errs := make([]error, s.Manifest.Signers())
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() {
			if p := group.Signer(i + 1); t.dir == "" {
				errs[i] = keeping.Confirm(ctx, s.Dial(p), der)
			} else if home := filepath.Join(t.dir, p.String()); holdsKey(home, s.Manifest) {
				errs[i] = kept.At(filepath.Join(home, kept.File), s.Manifest.Key.Std()).Confirm(cmd.Context(), s.Identity.Public().Fingerprint(), der)
			}
		})
	}
	wg.Wait()
	var missed []int
	for i, err := range errs {
		if err != nil {
			missed = append(missed, i+1)
		}
	}
	// The signers of an async group are usually away.
	if len(missed) > 0 && s.Manifest.Profile != group.ProfileAsync {
		warnf(cmd, "note: the signed copy did not reach %s: %v", review.Signers(missed), cmp.Or(errs...))
	}
}

// holdsKey reports whether path is a home of m's key.
func holdsKey(path string, m *group.Manifest) bool {
	key, err := (&target{home: path}).publicKey()
	return err == nil && key.Std().Equal(m.Key.Std())
}

func newCAFinishCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "finish (--dir DIR | --home HOME) --out FILE ID",
		Short: "Write the certificate, CRL or CSR of a request that was filed",
		Long: `Finish takes the id that a ca command printed with --no-wait. The exit status is 1
if the request has no signature, or none yet. It can be run more than once.`,
		Args: cobra.ExactArgs(1),
	}
	t, out := targetFlags(cmd), pemOutputFlags(cmd)
	findRecord := recordFlag(cmd, t)
	wait := cmd.Flags().Bool("wait", false, "wait until the request ends; interrupting this leaves it open")
	var receipt bool
	receiptFlag(cmd, &receipt)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		record, err := findRecord()
		if err != nil {
			return err
		}
		// Only a CRL may replace a CRL, which is checked once its kind is known.
		early := *out
		early.force = out.force || crlAt(out.path) != nil
		if err := errors.Join(early.check(cmd), out.checkReceipt(cmd, receipt)); err != nil {
			return err
		}
		return t.withClient(cmd, func(c *client.Client) error {
			state, err := fetchSigned(cmd, c, args[0], *wait)
			if err != nil {
				return err
			}
			body, err := record.Filed(state.Request.SHA256)
			if err != nil {
				return err
			}
			if err := out.finish(cmd, record, body, state.Signature, func(der []byte) { t.tellSigners(cmd, c, der) }); err != nil || !receipt {
				return err
			}
			return writeReceipt(cmd, c, resultOf(state), out.path+receiptSuffix)
		})
	}
	return cmd
}

func fetchSigned(cmd *cobra.Command, c *client.Client, text string, wait bool) (*filed.State, error) {
	id, err := resolveID(cmd, c, text)
	if err != nil {
		return nil, err
	}
	var show func(*filed.State)
	if status := newStatusLine(cmd); wait {
		show = func(s *filed.State) { status.show(s.Progress.String()) }
		defer status.clear()
	}
	state, err := c.Fetch(cmd.Context(), id, show)
	if err != nil {
		return nil, err
	}
	if state.Outcome == request.Open {
		return nil, fault.Refused(fmt.Errorf("the request is not signed yet: it has %s; try again later, or with --wait", state.Progress))
	}
	return state, state.Err()
}

func (o *pemOutput) finish(cmd *cobra.Command, record *ca.Record, body, signature []byte, tell func(der []byte)) error {
	if _, err := tbs.Certificate(body); err == nil {
		c, err := record.Complete(body, signature)
		if err != nil {
			return err
		}
		tell(c.Raw)
		if err := o.check(cmd); err != nil {
			return err
		}
		return o.writeCertificate(cmd, c)
	}
	if _, err := tbs.CSR(body); err == nil {
		if err := o.check(cmd); err != nil {
			return err
		}
		return o.writeCSR(cmd, body, signature)
	}
	crl, lacks, err := record.CompleteCRL(body, signature)
	if err != nil {
		return err
	}
	tell(crl.DER)
	if old := crlAt(o.path); old != nil && !o.force && old.Number != nil && old.Number.Cmp(new(big.Int).SetUint64(crl.Number)) > 0 {
		return fault.Input(fmt.Errorf("%s holds CRL %d, which is later than this one, %d; keep it, or choose another --out", o.path, old.Number, crl.Number))
	}
	if lacks > 0 {
		warnf(cmd, "note: %d more were revoked after this CRL was filed; sign another", lacks)
	} else if crl.NextUpdate.Before(time.Now()) {
		warnf(cmd, "note: this CRL is out of date already; sign another")
	}
	return o.writeCRL(cmd, crl)
}
