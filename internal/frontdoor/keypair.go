package frontdoor

import (
	"crypto/mldsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"fmt"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/base/textfile"
)

// ReadKeyPair reads a TLS certificate chain and its key, each in PEM or DER.
func ReadKeyPair(certificatePath, keyPath string) (*tls.Certificate, error) {
	chain, err := readAsPEM(certificatePath, "CERTIFICATE")
	if err != nil {
		return nil, err
	}
	key, err := readAsPEM(keyPath, "PRIVATE KEY")
	if err != nil {
		return nil, err
	}
	defer clear(key)
	pair, err := tls.X509KeyPair(chain, key)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s with %s: %w", certificatePath, keyPath, err))
	}
	return &pair, nil
}

// readAsPEM returns a file as tidy PEM, with label on what has none.
func readAsPEM(path, label string) ([]byte, error) {
	data, err := textfile.ReadRaw(path, 1<<20)
	if err != nil {
		return nil, err
	}
	defer clear(data)
	blocks, err := textfile.Blocks(data)
	if err != nil {
		return nil, fault.Input(fmt.Errorf("cannot use %s: %w; check that it is the right file", path, err))
	}
	var out []byte
	for _, b := range blocks {
		if b.Type == "" {
			b.Type = label
		}
		if seed := seedOnly(b.Bytes); seed != nil {
			clear(b.Bytes)
			b.Bytes = seed
		}
		out = append(out, pem.EncodeToMemory(&b)...)
		clear(b.Bytes)
	}
	return out, nil
}

var parametersByOID = map[string]mldsa.Parameters{
	"2.16.840.1.101.3.4.3.17": mldsa.MLDSA44(),
	"2.16.840.1.101.3.4.3.18": mldsa.MLDSA65(),
	"2.16.840.1.101.3.4.3.19": mldsa.MLDSA87(),
}

// seedOnly rewrites an ML-DSA key that has both a seed and its expansion, as
// OpenSSL saves it, in the one form that crypto/tls reads. It returns nil for
// anything else. The comparison with the certificate vouches for the seed.
func seedOnly(der []byte) []byte {
	var info struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.RawValue
	}
	var both struct{ Seed, Expanded asn1.RawValue }
	if _, err := asn1.Unmarshal(der, &info); err != nil {
		return nil
	}
	params, ok := parametersByOID[info.Algorithm.Algorithm.String()]
	if _, err := asn1.Unmarshal(info.Key.Bytes, &both); err != nil || !ok {
		return nil
	}
	key, err := mldsa.NewPrivateKey(params, both.Seed.Bytes)
	if err != nil {
		return nil
	}
	seed, _ := x509.MarshalPKCS8PrivateKey(key) // nil on an error
	return seed
}
