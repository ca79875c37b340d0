// Package awskms serves the signing part of the AWS KMS API for ML-DSA keys, so
// that the AWS SDKs work with only their endpoint changed. See docs/kms.md.
package awskms

import (
	"context"
	"encoding/json/v2"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"
	"uuid"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
	"github.com/quorate/quorate/internal/home/policy"
)

const (
	mediaType = "application/x-amz-json-1.1"
	// maxBody holds the largest call that AWS's limits allow: a Verify with ten grant tokens.
	maxBody = 128 << 10
)

type handler struct {
	door        *frontdoor.Door
	credentials Credentials
	keys        []*key
	signings    signings
}

// NewHandler returns the API's handler. stop ends the signatures that have outlasted their callers.
func NewHandler(door *frontdoor.Door, credentials Credentials) (_ http.Handler, stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	h := &handler{door: door, credentials: credentials, signings: signings{life: ctx, byContent: map[content]*signing{}}}
	for _, k := range door.Keys {
		h.keys = append(h.keys, newKey(k))
	}
	return h, func() {
		cancel()
		h.signings.working.Wait() // so that each withdraws its request
	}
}

// An apiError is one of AWS's error types. SDKs retry a status of 500, and throttling.
type apiError struct {
	status  int
	Type    string `json:"__type"`
	Message string `json:"message"`
}

func (e *apiError) Error() string { return e.Message }

// final returns an error that SDKs do not retry.
func final(errorType, format string, args ...any) *apiError {
	return &apiError{http.StatusBadRequest, errorType, fmt.Sprintf(format, args...)}
}

func invalid(format string, args ...any) *apiError {
	return final("ValidationException", format, args...)
}

func apiErrorOf(err error) *apiError {
	if e, ok := errors.AsType[*apiError](err); ok {
		return e
	}
	switch outcome := frontdoor.OutcomeOf(err); {
	case errors.Is(err, frontdoor.ErrBusy), outcome == frontdoor.Refused && onlyOverRate(err):
		return final("ThrottlingException", "%v", err)
	case outcome == frontdoor.Invalid:
		return invalid("%v", err)
	case outcome == frontdoor.Refused:
		return final("AccessDeniedException", "%v", err)
	case outcome == frontdoor.TimedOut:
		// A retry would be a second request for the people who let this one expire.
		return final("KMSInvalidStateException", "%v", err)
	}
	return &apiError{http.StatusInternalServerError, "KeyUnavailableException", err.Error()}
}

// onlyOverRate reports whether waiting would lift every refusal in err. Otherwise
// a retry could ask again those who have denied the request.
func onlyOverRate(err error) bool {
	overRate := func(reason string) bool { return strings.Contains(reason, policy.ErrRate.Error()) }
	return overRate(err.Error()) && !slices.ContainsFunc(fault.Refusals(err), func(r fault.Refusal) bool { return !overRate(r.Reason) })
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Amzn-Requestid", uuid.New().String())
	if err := h.serve(w, r); err != nil {
		e := *apiErrorOf(err)
		e.Message = strings.ToValidUTF8(e.Message, "?")
		h.door.Failed(r.RemoteAddr, e.Type, err)
		frontdoor.Respond(w, e.status, mediaType, e)
	}
}

// A call is an authenticated request.
type call struct {
	*http.Request
	caller
	body []byte
}

func (h *handler) serve(w http.ResponseWriter, r *http.Request) error {
	if r.Method != http.MethodPost || r.URL.EscapedPath() != "/" || r.URL.RawQuery != "" {
		return final("UnknownOperationException", "every call is a POST to /, with no query; give the endpoint without a path")
	}
	claim, err := h.credentials.claimOf(r, time.Now())
	if err != nil {
		return err
	}
	body, err := frontdoor.ReadBody(w, r, maxBody)
	if err != nil {
		return err
	}
	if err := claim.verify(r, body); err != nil {
		return err
	}
	c := call{r, claim.caller, body}
	switch target := r.Header.Get("X-Amz-Target"); target {
	case "TrentService.Sign":
		return answer(w, c, h.sign)
	case "TrentService.Verify":
		return answer(w, c, h.verify)
	case "TrentService.GetPublicKey":
		return answer(w, c, h.getPublicKey)
	case "TrentService.DescribeKey":
		return answer(w, c, h.describeKey)
	case "TrentService.ListKeys":
		return answer(w, c, h.listKeys)
	case "TrentService.ListAliases":
		return answer(w, c, h.listAliases)
	default:
		return final("UnsupportedOperationException",
			"%.60q is not served: quorate has Sign, Verify, GetPublicKey, DescribeKey, ListKeys and ListAliases", target)
	}
}

// answer runs one operation. A field that it does not know is refused, since a
// later one could change what is to be signed.
func answer[In, Out any](w http.ResponseWriter, c call, operation func(call, *In) (Out, error)) error {
	in := new(In)
	if len(c.body) > 0 {
		err := json.Unmarshal(c.body, in, json.RejectUnknownMembers(true))
		if e, ok := errors.AsType[*json.SemanticError](err); ok && errors.Is(err, json.ErrUnknownName) {
			return invalid("the field %.40q is not supported", e.JSONPointer.LastToken())
		} else if ok && e.JSONPointer != "" {
			return final("SerializationException", "the field %.40q has the wrong type, or is not base64", e.JSONPointer.LastToken())
		} else if err != nil {
			return final("SerializationException", "the body must be one JSON object with distinct names")
		}
	}
	out, err := operation(c, in)
	if err == nil {
		frontdoor.Respond(w, http.StatusOK, mediaType, out)
	}
	return err
}
