package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
	"github.com/quorate/quorate/internal/pki/ca"
)

const (
	subjectUsage = "the `NAME`, like \"CN=Example Root,O=Example,C=US\""
	nameUsage    = "an alternative `NAME`: a host name, IP address, email address or URI (repeatable)"
)

// profileKeys are the flags that a profile file may hold.
var profileKeys = []string{
	"type", "subject", "name", "not-before", "days", "path-len", "permit", "exclude", "policy", "eku", "crl-url", "issuer-url", "ocsp-url",
}

// orderFlags say what a certificate holds.
type orderFlags struct {
	order              ca.Order
	pathLen            int
	notBefore, profile string
}

func addOrderFlags(cmd *cobra.Command, defaultDays string) *orderFlags {
	f, flags := new(orderFlags), cmd.Flags()
	o := &f.order
	flags.StringVar(&f.profile, "profile-file", "", "take the certificate's flags from the TOML `FILE`")
	flags.StringVar(&f.notBefore, "not-before", "", "the `TIME` at which it becomes valid, like 2030-01-01T00:00:00Z (default now)")
	flags.IntVar(&o.Days, "days", 0, "how many `DAYS` it is valid (default "+defaultDays+")")
	flags.IntVar(&f.pathLen, "path-len", 0, "how many `LEVELS` of CA may stand below this CA")
	flags.StringArrayVar(&o.Permit, "permit", nil, "let a CA issue only for `FORM:NAME`, where FORM is dns, ip, email or uri (repeatable)")
	flags.StringArrayVar(&o.Exclude, "exclude", nil, "let a CA not issue for `FORM:NAME` (repeatable)")
	flags.StringArrayVar(&o.Policies, "policy", nil, "a certificate policy's `OID`, or anyPolicy (repeatable)")
	flags.StringArrayVar(&o.Purposes, "eku", nil, "a further extended key usage, by `OID` or a name like clientAuth (repeatable)")
	flags.StringArrayVar(&o.CRLURLs, "crl-url", nil, "a `URL` at which you publish the CRL (repeatable)")
	flags.StringArrayVar(&o.IssuerURLs, "issuer-url", nil, "a `URL` at which you publish the CA's certificate (repeatable)")
	flags.StringArrayVar(&o.OCSPURLs, "ocsp-url", nil, "the `URL` of an OCSP responder (repeatable)")
	return f
}

// read returns the order of the flags and the profile file. It leaves Kind to
// the caller, and Days 0 if nobody chose.
func (f *orderFlags) read(cmd *cobra.Command) (o ca.Order, err error) {
	flags := cmd.Flags()
	if flags.Changed("profile-file") {
		if err := applyProfile(cmd, f.profile); err != nil {
			return o, fault.Input(fmt.Errorf("cannot use the profile: %w", err))
		}
	}
	if o = f.order; flags.Changed("path-len") {
		o.PathLen = &f.pathLen
	}
	if flags.Changed("days") && o.Days == 0 {
		o.Days = -1 // which is refused, where 0 would take the default
	}
	if flags.Changed("subject") && o.Subject == "" {
		return o, usagef(cmd, "the subject is empty, and not of the form TYPE=VALUE")
	}
	if flags.Changed("not-before") {
		o.NotBefore, err = time.Parse(time.RFC3339, strings.Replace(strings.ToUpper(strings.TrimSpace(f.notBefore)), " ", "T", 1))
		if err != nil || o.NotBefore.Year() < 1950 {
			return o, usagef(cmd, "%.60q is not a time from 1950 on with its zone, like 2030-01-01T00:00:00Z", f.notBefore)
		}
	}
	return o, nil
}

// applyProfile sets flags from a file. A flag cannot change what the file says,
// or the file that was reviewed would not be what is signed.
func applyProfile(cmd *cobra.Command, path string) error {
	text, err := textfile.Read(path, 1<<20)
	if err != nil {
		return err
	}
	var settings map[string]any
	if err := toml.Unmarshal(text, &settings); err != nil {
		if at, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := at.Position()
			return fmt.Errorf("%s, line %d: %w", path, line, err)
		}
		return fmt.Errorf("%s: %w", path, err)
	}
	if version, given := settings["version"]; given && version != int64(1) {
		return fmt.Errorf("%s is not of version 1; a newer quorate may read it", path)
	}
	if delete(settings, "version"); len(settings) == 0 {
		return fmt.Errorf("%s sets nothing", path)
	}
	known := slices.DeleteFunc(slices.Clone(profileKeys), func(key string) bool { return cmd.Flags().Lookup(key) == nil })
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		name := strings.ReplaceAll(key, "_", "-")
		values, isList := settings[key].([]any)
		switch {
		case !slices.Contains(known, name):
			return fmt.Errorf("%s sets %.40q, and `%s` takes only %s", path, key, cmd.CommandPath(), strings.Join(known, ", "))
		case cmd.Flags().Changed(name):
			return fmt.Errorf("%s sets %s, which is already given; keep one of the two", path, name)
		case isList && cmd.Flags().Lookup(name).Value.Type() != "stringArray":
			return fmt.Errorf("%s: %s takes one value, not a list", path, key)
		case !isList:
			values = append(values, settings[key])
		case len(values) == 0 && name == "permit":
			warnf(cmd, "note: in %s, an empty permit is the same as none, and forbids no name; to shut names out, list those to permit or exclude", path)
		}
		for _, value := range values {
			switch v := value.(type) {
			case string, int64:
				err = cmd.Flags().Set(name, fmt.Sprint(v))
			case time.Time:
				err = cmd.Flags().Set(name, v.Format(time.RFC3339))
			default:
				err = errors.New("give text in quotes, a whole number, or a time with its zone")
			}
			if err != nil {
				return fmt.Errorf("%s: %s: %w", path, key, err)
			}
		}
		cmd.Flags().Lookup(name).Changed = true // for an empty list too
	}
	return nil
}
