package awskms

import (
	"crypto/hmac"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"
)

// This file checks AWS Signature Version 4, in the Authorization header of a POST to /.

const (
	maxSkew    = 5 * time.Minute
	timeLayout = "20060102T150405Z"
)

// authorization captures the access key ID, the scope with its date, region and
// service, the signed headers, and the signature.
var authorization = regexp.MustCompile(
	`^AWS4-HMAC-SHA256 +Credential=([^/ ]+)/((\d{8})/([\w-]{1,64})/([\w-]+)/aws4_request), *SignedHeaders=([a-z0-9;_-]+), *Signature=([0-9a-f]{64})$`)

// A caller is who made a call, and which region it thinks this is.
type caller struct{ accessKeyID, region string }

// A claim is a signature that is well formed and fresh, and not yet verified.
type claim struct {
	caller
	credential
	scope, signedHeaders, signature string
}

// claimOf makes every check that needs no body.
func (credentials Credentials) claimOf(r *http.Request, now time.Time) (*claim, error) {
	header := r.Header.Get("Authorization")
	if header == "" {
		return nil, final("MissingAuthenticationTokenException", "the call is not signed; give the client credentials from the server's file")
	}
	match := authorization.FindStringSubmatch(header)
	if match == nil {
		return nil, final("IncompleteSignatureException", "the Authorization header is not one of Signature Version 4")
	}
	date, service := match[3], match[5]
	c := &claim{caller: caller{match[1], match[4]}, scope: match[2], signedHeaders: match[6], signature: match[7]}
	// A header that is named thousands of times would be hashed as often, for anyone.
	names := slices.Sorted(strings.SplitSeq(c.signedHeaders, ";"))
	if len(slices.Compact(slices.Clone(names))) != len(names) {
		return nil, final("IncompleteSignatureException", "SignedHeaders must name each header once")
	}
	for _, name := range []string{"host", "x-amz-date", "x-amz-target"} {
		if !slices.Contains(names, name) {
			return nil, final("IncompleteSignatureException", "the signature must cover the header %s", name)
		}
	}
	var known bool
	c.credential, known = credentials[c.accessKeyID]
	if !known || c.sessionToken != "" && subtle.ConstantTimeCompare([]byte(c.sessionToken), []byte(r.Header.Get("X-Amz-Security-Token"))) != 1 {
		return nil, final("UnrecognizedClientException", "the access key ID or its session token is not in the server's credentials file")
	}
	signed, err := time.Parse(timeLayout, r.Header.Get("X-Amz-Date"))
	switch {
	case err != nil:
		return nil, final("IncompleteSignatureException", "X-Amz-Date must be a time like %s", timeLayout)
	case service != "kms" || !strings.HasPrefix(signed.Format(timeLayout), date):
		return nil, final("InvalidSignatureException", "the credential must be scoped to the service kms, and to the day of X-Amz-Date")
	case now.Sub(signed).Abs() > maxSkew:
		return nil, final("InvalidSignatureException", "Signature expired: %s is more than %v from %s; check both clocks",
			signed.Format(timeLayout), maxSkew, now.UTC().Format(timeLayout))
	}
	return c, nil
}

// verify hashes the body itself, whatever X-Amz-Content-Sha256 says.
func (c *claim) verify(r *http.Request, body []byte) error {
	canonical := []byte("POST\n/\n\n")
	for name := range strings.SplitSeq(c.signedHeaders, ";") {
		values := slices.Clone(r.Header.Values(name))
		if name == "host" {
			values = []string{r.Host}
		}
		for i, value := range values {
			values[i] = strings.Join(strings.Fields(value), " ")
		}
		canonical = fmt.Appendf(canonical, "%s:%s\n", name, strings.Join(values, ","))
	}
	canonical = fmt.Appendf(canonical, "\n%s\n%x", c.signedHeaders, sha256.Sum256(body))
	toSign := fmt.Sprintf("AWS4-HMAC-SHA256\n%s\n%s\n%x", r.Header.Get("X-Amz-Date"), c.scope, sha256.Sum256(canonical))

	// Each part of the scope derives the next key, and the last key signs.
	sum := []byte("AWS4" + c.secret)
	for _, part := range append(strings.Split(c.scope, "/"), toSign) {
		mac := hmac.New(sha256.New, sum)
		mac.Write([]byte(part))
		clear(sum)
		sum = mac.Sum(nil)
	}
	if !hmac.Equal([]byte(hex.EncodeToString(sum)), []byte(c.signature)) {
		return final("InvalidSignatureException", "the signature does not match; check the secret access key, and that no proxy alters the call")
	}
	return nil
}
