package agent

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/asn1"
	"encoding/binary"
	"fmt"

	"github.com/quorate/quorate/internal/base/fault"
	"github.com/quorate/quorate/internal/frontdoor"
)

// Numbers from PKCS #11, version 3.2.
const (
	ckaClass, ckaToken, ckaPrivate, ckaLabel, ckaValue          = 0x000, 0x001, 0x002, 0x003, 0x011
	ckaCertificateType, ckaIssuer, ckaSerialNumber, ckaTrusted  = 0x080, 0x081, 0x082, 0x086
	ckaCertificateCategory                                      = 0x087
	ckaKeyType, ckaSubject, ckaID, ckaSensitive                 = 0x100, 0x101, 0x102, 0x103
	ckaEncrypt, ckaDecrypt, ckaWrap, ckaUnwrap, ckaSign         = 0x104, 0x105, 0x106, 0x107, 0x108
	ckaSignRecover, ckaVerify, ckaVerifyRecover, ckaDerive      = 0x109, 0x10a, 0x10b, 0x10c
	ckaStartDate, ckaEndDate, ckaPublicKeyInfo                  = 0x110, 0x111, 0x129
	ckaExtractable, ckaLocal, ckaNeverExtractable               = 0x162, 0x163, 0x164
	ckaAlwaysSensitive, ckaModifiable, ckaCopyable              = 0x165, 0x170, 0x171
	ckaDestroyable, ckaAlwaysAuthenticate, ckaWrapWithTrusted   = 0x172, 0x202, 0x210
	ckaParameterSet, ckaEncapsulate, ckaDecapsulate, ckaSeed    = 0x61d, 0x633, 0x634, 0x637
	ckaAllowedMechanisms                                        = 0x40000600
	ckoCertificate, ckoPublicKey, ckoPrivateKey                 = 1, 2, 3
	ckkMLDSA, ckmMLDSA, ckcX509, certificateCategoryUnspecified = 0x4a, 0x1d, 0, 0
)

var parameterSets = map[string]uint32{"ML-DSA-44": 1, "ML-DSA-65": 2, "ML-DSA-87": 3}

const maxLabel = 32

// A token is one key, as PKCS #11 shows it.
type token struct {
	*frontdoor.Key
	id, publicKeyInfo, serial []byte
}

func newToken(key *frontdoor.Key) (t token, err error) {
	if len(key.Name) > maxLabel {
		return t, fault.Input(fmt.Errorf("a token's label has at most %d characters, and %q has more; choose a name with --key", maxLabel, key.Name))
	}
	id := sha256.Sum256(key.Public.Bytes()) // cut as in RFC 7093, method 1
	t = token{Key: key, id: id[:20]}
	if t.publicKeyInfo, err = x509.MarshalPKIXPublicKey(key.Public.Std()); err == nil && key.Certificate != nil {
		t.serial, err = asn1.Marshal(key.Certificate.SerialNumber)
	}
	return t, err
}

// The forms of an attribute's value.
const (
	formBytes  = iota
	formNumber // four bytes, which the module widens to a CK_ULONG
	formSecret // it exists, and cannot be read
)

// An object appends its attributes to a list. Each is four bytes of handle, of
// type and of form, and a long value. A handle is 4·slot + class.
type object struct {
	list   []byte
	handle uint32
}

func (o *object) add(attribute, form uint32, value []byte) {
	for _, n := range []uint32{o.handle, attribute, form} {
		o.list = binary.BigEndian.AppendUint32(o.list, n)
	}
	o.list = appendLong(o.list, value)
}

func (o *object) bytes(attribute uint32, value []byte) { o.add(attribute, formBytes, value) }

func (o *object) number(attribute, value uint32) {
	o.add(attribute, formNumber, binary.BigEndian.AppendUint32(nil, value))
}

func (o *object) flags(value byte, attributes ...uint32) {
	for _, attribute := range attributes {
		o.bytes(attribute, []byte{value})
	}
}

func (t token) appendObjects(list []byte, slot int) []byte {
	o := &object{list: list}
	begin := func(class uint32) {
		o.handle = 4*uint32(slot) + class
		o.number(ckaClass, class)
		o.bytes(ckaLabel, []byte(t.Name))
		o.bytes(ckaID, t.id)
		o.bytes(ckaPublicKeyInfo, t.publicKeyInfo)
		var subject []byte
		if t.Certificate != nil {
			subject = t.Certificate.RawSubject
		}
		o.bytes(ckaSubject, subject)
		o.bytes(ckaStartDate, nil)
		o.bytes(ckaEndDate, nil)
		o.flags(1, ckaToken)
		// Nothing is private, so that a caller finds the key without logging in.
		o.flags(0, ckaPrivate, ckaModifiable, ckaCopyable, ckaDestroyable)
	}
	beginKey := func(class uint32) {
		begin(class)
		o.number(ckaKeyType, ckkMLDSA)
		o.number(ckaParameterSet, parameterSets[t.Public.Std().Parameters().String()])
		o.number(ckaAllowedMechanisms, ckmMLDSA)
		o.flags(0, ckaDerive, ckaLocal)
	}

	beginKey(ckoPrivateKey)
	o.flags(1, ckaSign, ckaSensitive)
	// The agent cannot know that the key was never whole, and so does not say it.
	o.flags(0, ckaAlwaysSensitive, ckaNeverExtractable)
	o.flags(0, ckaExtractable, ckaDecrypt, ckaUnwrap, ckaSignRecover, ckaDecapsulate, ckaAlwaysAuthenticate, ckaWrapWithTrusted)
	o.add(ckaValue, formSecret, nil)
	o.add(ckaSeed, formSecret, nil)

	beginKey(ckoPublicKey)
	o.flags(1, ckaVerify)
	o.flags(0, ckaEncrypt, ckaWrap, ckaVerifyRecover, ckaEncapsulate, ckaTrusted)
	o.bytes(ckaValue, t.Public.Bytes())

	if t.Certificate != nil {
		begin(ckoCertificate)
		o.number(ckaCertificateType, ckcX509)
		o.number(ckaCertificateCategory, certificateCategoryUnspecified)
		o.flags(0, ckaTrusted)
		o.bytes(ckaIssuer, t.Certificate.RawIssuer)
		o.bytes(ckaSerialNumber, t.serial)
		o.bytes(ckaValue, t.Certificate.Raw)
	}
	return o.list
}
