package transit

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	minToken     = 16
	maxTokenFile = 64 << 10
)

// Tokens are the hashes of the tokens that may use the API.
type Tokens []digest.Digest

func hashToken(token string) digest.Digest { return digest.Of("transit token", []byte(token)) }

// ReadTokens reads a token from each line that is not blank or a # comment.
func ReadTokens(path string) (Tokens, error) {
	text, err := textfile.Read(path, maxTokenFile)
	if err != nil {
		return nil, err
	}
	defer clear(text)
	const advice = "`openssl rand -hex 32` makes one"
	var tokens Tokens
	for i, line := range strings.Split(string(text), "\n") {
		token := strings.TrimSpace(line)
		if token == "" || token[0] == '#' {
			continue
		}
		if len(token) < minToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
			return nil, fault.Input(fmt.Errorf("%s, line %d: a token is at least %d ASCII characters without spaces; %s", path, i+1, minToken, advice))
		}
		tokens = append(tokens, hashToken(token))
	}
	if len(tokens) == 0 {
		return nil, fault.Input(fmt.Errorf("%s holds no token; %s", path, advice))
	}
	return tokens, nil
}

// tokenOf takes the token from where OpenBao does: its own header, or else a bearer token.
func tokenOf(r *http.Request) string {
	token := r.Header.Get("X-Vault-Token")
	if bearer, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer "); ok && token == "" {
		return strings.TrimSpace(bearer)
	}
	return token
}

func (t Tokens) allow(r *http.Request) bool {
	return slices.ContainsFunc(t, hashToken(tokenOf(r)).Equal)
}
