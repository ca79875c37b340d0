package transit

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/http"
	"slices"
	"strings"
	"time"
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
		return succeed(w, map[string][]string{"keys": {h.Name}})
	case parts[0] == "keys" && len(parts) == 2 && !list:
		if err := h.checkRead(r, parts[1]); err != nil {
			return err
		}
		return succeed(w, h.describeKey())
	case parts[0] == "export" && (len(parts) == 3 || len(parts) == 4) && !list:
		if err := h.checkRead(r, parts[2], "format"); err != nil {
			return err
		}
		return h.export(w, parts[1], strings.Join(parts[3:], ""), r.URL.Query().Get("format"))
	}
	return unsupported(r)
}

func (h *handler) checkRead(r *http.Request, name string, parameters ...string) error {
	if name != h.Name {
		return failure(http.StatusNotFound, "key not found: the only key here is %q", h.Name)
	}
	return onlyParameters(r, parameters...)
}

func onlyParameters(r *http.Request, allowed ...string) error {
	for name := range r.URL.Query() {
		if !slices.Contains(allowed, name) {
			return invalid("the query parameter %.40q is not supported", name)
		}
	}
	return nil
}

// keyType is OpenBao's name for the parameter set, such as "mldsa-65".
func (h *handler) keyType() string {
	return strings.Replace(h.Key.Parameters().String(), "ML-DSA", "mldsa", 1)
}

type keyInfo struct {
	Name string                 `json:"name"`
	Type string                 `json:"type"`
	Keys map[int]keyVersionInfo `json:"keys"`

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

func (h *handler) describeKey() keyInfo {
	return keyInfo{
		Name: h.Name, Type: h.keyType(), SupportsSigning: true, LatestVersion: keyVersion, MinDecryptionVersion: keyVersion,
		Keys: map[int]keyVersionInfo{keyVersion: {Name: h.keyType(), PublicKey: h.Key.Bytes(), CreationTime: h.started}},
	}
}

func (h *handler) export(w http.ResponseWriter, kind, version, format string) error {
	if kind != "public-key" {
		return invalid("the export type %.40q is not supported: only public-key is, and private key material is not exportable", kind)
	}
	if !slices.Contains([]string{"", "latest", "1", "v1"}, version) {
		return invalid("version does not exist or cannot be found")
	}
	der, err := x509.MarshalPKIXPublicKey(h.Key)
	if err != nil {
		return err
	}
	var key string
	switch format {
	case "", "raw":
		key = base64.StdEncoding.EncodeToString(h.Key.Bytes())
	case "der":
		key = base64.StdEncoding.EncodeToString(der)
	case "pem":
		key = strings.TrimSpace(string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der})))
	default:
		return invalid("invalid format: %.40q; use raw, der or pem", format)
	}
	return succeed(w, struct {
		Name string         `json:"name"`
		Type string         `json:"type"`
		Keys map[int]string `json:"keys"`
	}{h.Name, h.keyType(), map[int]string{keyVersion: key}})
}
