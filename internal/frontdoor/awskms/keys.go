package awskms

import (
	"crypto/x509"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/quorate/quorate/internal/base/digest"
	"github.com/quorate/quorate/internal/frontdoor"
)

const (
	account          = "000000000000"
	signingAlgorithm = "ML_DSA_SHAKE_256"
)

// A key has an ID that every replica of the door derives alike.
type key struct {
	*frontdoor.Key
	id string
}

func newKey(k *frontdoor.Key) *key {
	id := digest.New("kms key id").Bytes([]byte(k.Name)).Bytes(k.Public.Bytes()).Sum()
	id[6], id[8] = 0x40|id[6]&0x0f, 0x80|id[8]&0x3f // the shape of a random UUID, which some clients require
	return &key{k, fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:16])}
}

func (c caller) arn(resource string) string {
	return fmt.Sprintf("arn:aws:kms:%s:%s:%s", c.region, account, resource)
}

func (k *key) arn(c call) string { return c.arn("key/" + k.id) }
func (k *key) alias() string     { return "alias/" + k.Name }

// A keyRequest is the part of a call that names a key.
type keyRequest struct {
	KeyID       string   `json:"KeyId"`
	GrantTokens []string // there are no grants, so they change nothing
}

// find takes a key's ID or alias, or the ARN of either in any region and account.
func (h *handler) find(name string) (*key, error) {
	if name == "" || len(name) > 2048 {
		return nil, invalid("KeyId must have 1 to 2048 characters")
	}
	resource := name
	if parts := strings.SplitN(name, ":", 6); parts[0] == "arn" && len(parts) == 6 && parts[2] == "kms" {
		resource = strings.TrimPrefix(parts[5], "key/")
	}
	i := slices.IndexFunc(h.keys, func(k *key) bool { return strings.EqualFold(resource, k.id) || resource == k.alias() })
	if i < 0 {
		return nil, final("NotFoundException", "there is no key %.200q; give alias/NAME, as ListAliases shows it", name)
	}
	return h.keys[i], nil
}

// usage is what GetPublicKey and DescribeKey both say.
type usage struct {
	KeySpec, CustomerMasterKeySpec, KeyUsage string
	SigningAlgorithms                        []string
}

func (k *key) usage() usage {
	spec := strings.ReplaceAll(k.Public.Std().Parameters().String(), "-", "_")
	return usage{spec, spec, "SIGN_VERIFY", []string{signingAlgorithm}}
}

type publicKey struct {
	usage
	KeyID     string `json:"KeyId"`
	PublicKey []byte
}

func (h *handler) getPublicKey(c call, in *keyRequest) (*publicKey, error) {
	k, err := h.find(in.KeyID)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKIXPublicKey(k.Public.Std())
	return &publicKey{k.usage(), k.arn(c), der}, err
}

type keyMetadata struct {
	usage
	KeyID                                          string `json:"KeyId"`
	Account                                        string `json:"AWSAccountId"`
	Arn, Description, KeyState, KeyManager, Origin string
	CreationDate                                   int64
	Enabled, MultiRegion                           bool
}

type description struct{ KeyMetadata keyMetadata }

func (h *handler) describeKey(c call, in *keyRequest) (*description, error) {
	k, err := h.find(in.KeyID)
	if err != nil {
		return nil, err
	}
	return &description{keyMetadata{
		usage: k.usage(), KeyID: k.id, Account: account, Arn: k.arn(c), Description: "Quorate threshold key " + k.Name,
		KeyState: "Enabled", KeyManager: "CUSTOMER", Origin: "EXTERNAL", CreationDate: h.door.Started.Unix(), Enabled: true,
	}}, nil
}

type listRequest struct {
	Limit  *int
	Marker string
}

type pageEnd struct {
	Truncated  bool
	NextMarker string `json:",omitempty"`
}

// page returns the keys that in asks for, at most limit of them by default.
func (in listRequest) page(keys []*key, limit int) ([]*key, pageEnd, error) {
	if in.Limit != nil {
		if limit = *in.Limit; limit < 1 || limit > 1000 {
			return nil, pageEnd{}, invalid("Limit must be from 1 to 1000")
		}
	}
	from, err := strconv.Atoi(in.Marker)
	if in.Marker != "" && (err != nil || from < 1 || from >= len(keys)) {
		return nil, pageEnd{}, final("InvalidMarkerException", "Marker must be the NextMarker of an earlier answer")
	}
	if from+limit >= len(keys) {
		return keys[from:], pageEnd{}, nil
	}
	return keys[from : from+limit], pageEnd{true, strconv.Itoa(from + limit)}, nil
}

type keyEntry struct {
	KeyID  string `json:"KeyId"`
	KeyArn string
}

type keyList struct {
	Keys []keyEntry
	pageEnd
}

func (h *handler) listKeys(c call, in *listRequest) (*keyList, error) {
	keys, end, err := in.page(h.keys, 100)
	out := &keyList{pageEnd: end}
	for _, k := range keys {
		out.Keys = append(out.Keys, keyEntry{k.id, k.arn(c)})
	}
	return out, err
}

type aliasRequest struct {
	listRequest
	KeyID string `json:"KeyId"`
}

type aliasEntry struct {
	AliasName, AliasArn           string
	TargetKeyID                   string `json:"TargetKeyId"`
	CreationDate, LastUpdatedDate int64
}

type aliasList struct {
	Aliases []aliasEntry
	pageEnd
}

func (h *handler) listAliases(c call, in *aliasRequest) (*aliasList, error) {
	keys := h.keys
	if in.KeyID != "" {
		k, err := h.find(in.KeyID)
		if err != nil {
			return nil, err
		}
		keys = []*key{k}
	}
	keys, end, err := in.page(keys, 50)
	out, since := &aliasList{pageEnd: end}, h.door.Started.Unix()
	for _, k := range keys {
		out.Aliases = append(out.Aliases, aliasEntry{k.alias(), c.arn(k.alias()), k.id, since, since})
	}
	return out, err
}
