package policy

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/home/policy/kind"
	"github.com/quorate/quorate/internal/key/request"
)

// ErrUnusable marks a policy file that has gone bad under a running party.
var ErrUnusable = errors.New("this party refuses everything until its policy is mended")

// Engine applies a policy file as it is at each moment. It is safe for
// concurrent use. Its refusals are marked fault.Refused.
type Engine struct {
	path    string
	decider Decider

	mu      sync.Mutex
	policy  *Policy
	loaded  fs.FileInfo // the file as it was before policy was read
	buckets map[digest.Digest]*bucket
	trusted map[digest.Digest]string
}

// Open reads the policy file at path.
func Open(path string) (*Engine, error) {
	e := &Engine{path: path, buckets: make(map[digest.Digest]*bucket), trusted: make(map[digest.Digest]string)}
	if err := e.refresh(); err != nil {
		return nil, err
	}
	return e, nil
}

// Current returns the policy, read again if the file has changed. A broken file
// never falls back on the earlier policy: the edit may have been a revocation.
func (e *Engine) Current() (*Policy, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.refresh(); err != nil {
		return nil, fault.Refused(fmt.Errorf("%w: %w", ErrUnusable, err))
	}
	return e.policy, nil
}

func (e *Engine) refresh() error {
	info, err := os.Stat(e.path)
	if err != nil {
		return textfile.Unreadable(e.path, err)
	}
	if was := e.loaded; was != nil && os.SameFile(was, info) && was.ModTime().Equal(info.ModTime()) && was.Size() == info.Size() {
		return nil
	}
	e.loaded = nil
	if e.policy, err = Load(e.path); err == nil {
		e.loaded = info
	}
	return err
}

// Client is Policy.Client on the current policy.
func (e *Engine) Client(fingerprint digest.Digest) (*Client, error) {
	p, err := e.Current()
	if err != nil {
		return nil, err
	}
	c, err := p.Client(fingerprint)
	if c == nil {
		e.mu.Lock()
		defer e.mu.Unlock()
		if name, ok := e.trusted[fingerprint]; ok {
			return &Client{Name: name, Fingerprint: fingerprint, Rules: p.shared}, nil
		}
	}
	return c, fault.Refused(err)
}

// Trust adds a client in memory only, bound by the rules of [sign]. It is for a
// process that holds the party's home anyway, and it overrides no revocation.
func (e *Engine) Trust(name string, fingerprint digest.Digest) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.trusted[fingerprint] = name
}

// Err reports a policy file that cannot be used, for health checks.
func (e *Engine) Err() error {
	_, err := e.Current()
	return err
}

// A Case is a request, whose signature the caller has verified, and what the
// party knows of it.
type Case struct {
	*request.Request
	// Kind judges the message that Read is going to check.
	Kind func() (kind.Kind, error)
	// Read copies the message to tee, and checks it against the request.
	Read func(tee io.Writer) error

	// Filing asks only whether the request may wait here. If it needs a person,
	// the command is not asked yet.
	Filing bool
	// Filed says that the request drew on the client's rate when it was filed.
	Filed bool
	// Approved says that no person is left to ask: this party's operator has
	// approved the request, or the party holds no share.
	Approved bool
}

// A Verdict is what Admit has found out, with a refusal too.
type Verdict struct {
	// Client is the policy's name for the one who asks, if it has one.
	Client string
	// Person says that the rules ask for the operator's approval.
	Person bool
}

// Admit decides on a request. It reads the message only for one that is within
// the limits, and passes on the errors of Kind and Read.
func (e *Engine) Admit(ctx context.Context, r Case) (v Verdict, err error) {
	c, err := e.Client(r.Client.Fingerprint())
	if c == nil {
		return v, err
	}
	if v.Client = c.Name; err != nil {
		return v, err
	}
	if err := c.Allows(r.Request); err != nil {
		return v, fault.Refused(err)
	}
	var k kind.Kind
	if c.Kinds != nil || len(c.Command) > 0 {
		if k, err = r.Kind(); err != nil {
			return v, err
		}
	}
	v.Person, err = c.NeedsPerson(k)
	if e.decider != nil && (!v.Person || r.Approved) {
		r.Read = e.decider.beside(ctx, c.Name, r)
	}
	switch {
	case err != nil:
		return v, fault.Refused(err)
	case v.Person && !r.Approved && !r.Filing:
		return v, fault.Refused(errAwaitsPerson)
	case !r.Filed && !e.withinRate(c, r.Request):
		return v, fault.Refused(fmt.Errorf("%w of %s; try again later", ErrRate, c.Rate))
	case len(c.Command) == 0, v.Person && !r.Approved:
		err = r.Read(io.Discard)
	default:
		if err = c.consult(ctx, filepath.Dir(e.path), describeRequest(c, r.Request, k), r.Read); errors.Is(err, ErrCommand) {
			err = fault.Refused(err)
		}
	}
	if err == nil {
		// A long message must not carry a client past its revocation.
		_, err = e.Client(c.Fingerprint)
	}
	return v, err
}

// Allows applies the rules that need only the request: external μ, the context
// and the size. It is a preview; only Engine.Admit decides.
func (c *Client) Allows(r *request.Request) error {
	switch {
	case r.External && !c.ExternalMu:
		return ErrExternalMu
	case c.Contexts != nil && !slices.Contains(c.Contexts, r.Context):
		return fmt.Errorf("%w: %q", ErrContext, r.Context)
	case uint64(r.Size) > c.MaxSize.bytes:
		return fmt.Errorf("%w: %d bytes, over %d", ErrSize, r.Size, c.MaxSize.bytes)
	}
	return nil
}

// describeRequest returns the JSON that the policy's command sees.
func describeRequest(c *Client, r *request.Request, k kind.Kind) []byte {
	description, _ := json.Marshal(struct {
		ID          string `json:"id"`
		Client      string `json:"client"`
		Fingerprint string `json:"fingerprint"`
		External    bool   `json:"external_mu"`
		PreHash     string `json:"prehash"`
		Context     string `json:"context"`
		ContextHex  string `json:"context_hex"`
		Size        int64  `json:"size"`
		SHA256      string `json:"sha256"`
		Mu          string `json:"mu"`
		Name        string `json:"name"`
		Reason      string `json:"reason"`
		Deadline    string `json:"deadline"`
		Kind        string `json:"kind"`
	}{
		r.ID.String(), c.Name, c.Fingerprint.String(), r.External, r.PreHash.String(),
		r.Context, hex.EncodeToString([]byte(r.Context)), r.Size, hex.EncodeToString(r.SHA256[:]), hex.EncodeToString(r.Mu[:]),
		r.Name, r.Reason, r.Deadline.UTC().Format(time.RFC3339), string(k),
	})
	return description
}
