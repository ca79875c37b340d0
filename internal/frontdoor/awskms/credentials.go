package awskms

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

const (
	minSecret          = 16
	maxCredentialsFile = 256 << 10
)

// Credentials are those that may use the API, by access key ID.
type Credentials map[string]credential

type credential struct{ secret, sessionToken string }

// ReadCredentials reads every profile of a file in AWS's shared credentials format.
func ReadCredentials(path string) (Credentials, error) {
	text, err := textfile.Read(path, maxCredentialsFile)
	if err != nil {
		return nil, err
	}
	defer clear(text)
	credentials, err := parseCredentials(string(text))
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%s: %w", path, err))
	}
	return credentials, nil
}

var (
	heading     = regexp.MustCompile(`^\[[^\]]+\]\s*([#;].*)?$`)
	setting     = regexp.MustCompile(`^([\w.-]+)\s*[=:]\s*(.*?)(\s+[#;].*)?$`)
	accessKeyID = regexp.MustCompile(`^[\w.@+-]{1,128}$`)
)

// A profile is the settings under one heading.
type profile struct {
	line     int
	settings map[string]string
}

// parseCredentials quotes no line in its errors, since any may hold a secret.
func parseCredentials(text string) (Credentials, error) {
	var profiles []profile
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		switch match := setting.FindStringSubmatch(line); {
		case line == "" || line[0] == '#' || line[0] == ';':
		case heading.MatchString(line):
			profiles = append(profiles, profile{i + 1, map[string]string{}})
		case match == nil || profiles == nil:
			return nil, fmt.Errorf("line %d is neither a heading like [default] nor a name = value under one", i+1)
		default:
			name, settings := strings.ToLower(match[1]), profiles[len(profiles)-1].settings
			if _, repeated := settings[name]; repeated && strings.HasPrefix(name, "aws_") {
				return nil, fmt.Errorf("line %d repeats a setting of its profile; give each key a heading of its own", i+1)
			}
			settings[name] = strings.Trim(match[2], `"'`)
		}
	}
	credentials := Credentials{}
	for _, p := range profiles {
		id, c := p.settings["aws_access_key_id"], credential{p.settings["aws_secret_access_key"], p.settings["aws_session_token"]}
		switch {
		case id == "" && c.secret == "":
			continue // a profile that assumes a role, or only sets a region
		case !accessKeyID.MatchString(id):
			return nil, fmt.Errorf("the profile at line %d needs an aws_access_key_id of letters and digits", p.line)
		case len(c.secret) < minSecret:
			return nil, fmt.Errorf("the profile at line %d needs an aws_secret_access_key of at least %d characters; `openssl rand -hex 20` makes one", p.line, minSecret)
		case cmp.Or(credentials[id], c) != c:
			return nil, fmt.Errorf("the profile at line %d gives an earlier access key ID another secret; remove one of the two", p.line)
		}
		credentials[id] = c
	}
	if len(credentials) == 0 {
		return nil, errors.New("there are no credentials; under a heading like [default], set aws_access_key_id and aws_secret_access_key")
	}
	return credentials, nil
}
