package transit

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/quorate/quorate/internal/frontdoor"
)

// keyVersion is the only version: refresh and reshare keep the public key.
const keyVersion = 1

// read serves keys, keys/NAME and export/public-key/NAME[/VERSION].
func (h *handler) read(w http.ResponseWriter, r *http.Request, parts []string) error {
	list := r.Method == "LIST" || r.URL.Query().Get("list") == "true"
	switch {
	case parts[0] == "keys" && len(parts) == 1 && list:
		if err := onlyParameters(r, "list"); err != nil {
			return err
		}
		var names []string
		for _, key := range h.door.Keys {
			names = append(names, key.Name)
		}
		return succeed(w, map[string][]string{"keys": slices.Sorted(slices.Values(names))})
	case parts[0] == "keys" && len(parts) == 2 && !list:
		key, err := h.keyToRead(r, parts[1])
		if err != nil {
			return err
		}
		return succeed(w, h.describeKey(key))
	case parts[0] == "export" && (len(parts) == 3 || len(parts) == 4) && !list:
		key, err := h.keyToRead(r, parts[2], "format")
		if err != nil {
			return err
		}
		return h.export(w, key, parts[1], strings.Join(parts[3:], ""), r.URL.Query().Get("format"))
	}
	return unsupported(r)
}

func (h *handler) keyToRead(r *http.Request, name string, parameters ...string) (*frontdoor.Key, error) {
	key := h.door.Key(name)
	if key == nil {
		return nil, failure(http.StatusNotFound, "%s", h.notFound(name))
	}
	return key, onlyParameters(r, parameters...)
}

func (h *handler) notFound(name string) string {
	return fmt.Sprintf("key not found: there is no %.40q; LIST /v1/%s/keys names those that are here", name, h.Mount)
}

func onlyParameters(r *http.Request, allowed ...string) error {
	for name := range r.URL.Query() {
		if !slices.Contains(allowed, name) {
			return invalid("the query parameter %.40q is not supported", name)
		}
	}
	return nil
}

type keyInfo struct {
	Name string                 `json:"name"`
	Type string                 `json:"type"`
	Keys map[int]keyVersionInfo `json:"keys"`

	ParameterSet string `json:"parameter_set,omitempty"`

	LatestVersion        int `json:"latest_version"`
	MinAvailableVersion  int `json:"min_available_version"`
	MinDecryptionVersion int `json:"min_decryption_version"`
	MinEncryptionVersion int `json:"min_encryption_version"`
	AutoRotatePeriod     int `json:"auto_rotate_period"`

	SupportsSigning      bool `json:"supports_signing"`
	SupportsEncryption   bool `json:"supports_encryption"`
	SupportsDecryption   bool `json:"supports_decryption"`
	SupportsDerivation   bool `json:"supports_derivation"`
	Derived              bool `json:"derived"`
	Exportable           bool `json:"exportable"`
	DeletionAllowed      bool `json:"deletion_allowed"`
	AllowPlaintextBackup bool `json:"allow_plaintext_backup"`
	ImportedKey          bool `json:"imported_key"`
	SoftDeleted          bool `json:"soft_deleted"`
}

type keyVersionInfo struct {
	Name             string    `json:"name"`
	PublicKey        []byte    `json:"public_key"`
	CertificateChain string    `json:"certificate_chain"`
	CreationTime     time.Time `json:"creation_time"`
}

func (h *handler) describeKey(key *frontdoor.Key) keyInfo {
	set := strings.TrimPrefix(key.Public.Std().Parameters().String(), "ML-DSA-")
	info := keyInfo{Name: key.Name, Type: "mldsa-" + set, SupportsSigning: true, LatestVersion: keyVersion, MinDecryptionVersion: keyVersion}
	version := keyVersionInfo{Name: info.Type, PublicKey: key.Public.Bytes(), CreationTime: h.door.Started}
	if h.Dialect == Vault {
		info.Type, info.ParameterSet, version.Name = "ml-dsa", set, "ml-dsa-"+set
	}
	info.Keys = map[int]keyVersionInfo{keyVersion: version}
	return info
}

func (h *handler) export(w http.ResponseWriter, key *frontdoor.Key, kind, version, format string) error {
	if kind != "public-key" {
		return invalid("the export type %.40q is not supported: only public-key is, and private key material is not exportable", kind)
	}
	if !slices.Contains([]string{"", "latest", "1", "v1"}, version) {
		return invalid("version does not exist or cannot be found")
	}
	der, err := x509.MarshalPKIXPublicKey(key.Public.Std())
	if err != nil {
		return err
	}
	var text string
	switch format {
	case "", "raw":
		text = base64.StdEncoding.EncodeToString(key.Public.Bytes())
	case "der":
		text = base64.StdEncoding.EncodeToString(der)
	case "pem":
		text = strings.TrimSpace(string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})))
	default:
		return invalid("invalid format: %.40q; use raw, der or pem", format)
	}
	return succeed(w, struct {
		Name string         `json:"name"`
		Type string         `json:"type"`
		Keys map[int]string `json:"keys"`
	}{key.Name, h.describeKey(key).Type, map[int]string{keyVersion: text}})
}
