package clients

import (
	"bytes"
	"context"
	"crypto/mldsa"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"
	"github.com/aws/smithy-go"

	"github.com/quorate/quorate/internal/dev/e2e/daemontest"
	"github.com/quorate/quorate/internal/key/group"
)

const algorithm = types.SigningAlgorithmSpecMlDsaShake256

var credentials = aws.Credentials{AccessKeyID: "TESTS", SecretAccessKey: "a-secret-for-tests-only"}

func credentialsFile(t testing.TB) string {
	const profile = "[%s]\naws_access_key_id = %[1]s\naws_secret_access_key = %s\n"
	return daemontest.File(t, fmt.Appendf(nil, profile+fmt.Sprintf(profile, "SESSION", credentials.SecretAccessKey)+"aws_session_token = token\n",
		credentials.AccessKeyID, credentials.SecretAccessKey))
}

// newKMS reads no setting of the machine, and so looks for no instance metadata.
func newKMS(url string, c aws.Credentials) *kms.Client {
	return kms.New(kms.Options{
		Region: "eu-west-1", BaseEndpoint: &url, HTTPClient: &http.Client{Transport: new(http.Transport)}, RetryMaxAttempts: 1,
		Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return c, nil }),
	})
}

func codeOf(err error) string {
	if e, ok := errors.AsType[smithy.APIError](err); ok {
		return e.ErrorCode()
	}
	return fmt.Sprint(err)
}

func TestTheAWSSDK(t *testing.T) {
	release := daemontest.Keygen(t, group.ProfileCoordinator, 2, 3, "--external-mu")
	other := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2, "--params", "ML-DSA-44")
	other.Edit(group.Signer(2), "policy.toml", `max_size = "unlimited"`, `max_size = "1 B"`)
	_, url := open(t, "kms", "--dir", release.Dir, "--key", "release", "--dir", other.Dir, "--key", "other", "--credentials-file", credentialsFile(t))
	api, ctx := newKMS(url, credentials), t.Context()

	got, err := api.GetPublicKey(ctx, &kms.GetPublicKeyInput{KeyId: new("alias/release")})
	must(t, err)
	key := release.Manifest.Key.Std()
	if public, err := x509.ParsePKIXPublicKey(got.PublicKey); err != nil || !key.Equal(public) || got.KeySpec != types.KeySpecMlDsa65 {
		t.Fatalf("got a key of %s: %v", got.KeySpec, err)
	}
	message := []byte("a release")
	μ := sha3.SumSHAKE256(slices.Concat(sha3.SumSHAKE256(key.Bytes(), 64), []byte{0, 0}, message), 64)
	forms := map[types.MessageType][]byte{types.MessageTypeRaw: message, types.MessageTypeExternalMu: μ}
	for signedAs, input := range forms {
		signed, err := api.Sign(ctx, &kms.SignInput{KeyId: got.KeyId, Message: input, MessageType: signedAs, SigningAlgorithm: algorithm})
		must(t, err)
		must(t, mldsa.Verify(key, message, signed.Signature, nil))
		for form, input := range forms {
			call := &kms.VerifyInput{KeyId: signed.KeyId, Message: slices.Clone(input), MessageType: form, Signature: signed.Signature, SigningAlgorithm: algorithm}
			if verified, err := api.Verify(ctx, call); err != nil || !verified.SignatureValid {
				t.Errorf("signed as %s, verified as %s: %v", signedAs, form, err)
			}
			call.Message[0]++
			if _, err := api.Verify(ctx, call); !errors.As(err, new(*types.KMSInvalidSignatureException)) {
				t.Errorf("another message gave %v", err)
			}
		}
	}
	if _, err := api.Sign(ctx, &kms.SignInput{KeyId: new("alias/other"), Message: message, SigningAlgorithm: algorithm}); codeOf(err) != "AccessDeniedException" {
		t.Errorf("a signer's refusal gave %v", err)
	}

	var listed []string
	for pages := kms.NewListKeysPaginator(api, &kms.ListKeysInput{Limit: new(int32(1))}); pages.HasMorePages(); {
		page, err := pages.NextPage(ctx)
		must(t, err)
		described, err := api.DescribeKey(ctx, &kms.DescribeKeyInput{KeyId: page.Keys[0].KeyId})
		must(t, err)
		aliases, err := api.ListAliases(ctx, &kms.ListAliasesInput{KeyId: page.Keys[0].KeyArn})
		must(t, err)
		m := described.KeyMetadata
		listed = append(listed, fmt.Sprint(len(page.Keys), *aliases.Aliases[0].AliasName, " ", m.KeySpec, " ", m.KeyUsage, m.Enabled))
	}
	if want := []string{"1alias/release ML_DSA_65 SIGN_VERIFYtrue", "1alias/other ML_DSA_44 SIGN_VERIFYtrue"}; !slices.Equal(listed, want) {
		t.Errorf("listed %q", listed)
	}
	if _, err := api.DescribeKey(ctx, &kms.DescribeKeyInput{KeyId: new("alias/none")}); !errors.As(err, new(*types.NotFoundException)) {
		t.Errorf("got %v", err)
	}
	if _, err := api.Encrypt(ctx, &kms.EncryptInput{KeyId: got.KeyId, Plaintext: message}); codeOf(err) != "UnsupportedOperationException" {
		t.Errorf("got %v", err)
	}
}

// A kmsCall is signed by AWS's own signer, and may then be tampered with.
type kmsCall struct {
	aws.Credentials
	service, body string
	age           time.Duration
	before, after func(*http.Request)
}

func TestCallsThatAreNotAuthentic(t *testing.T) {
	g := daemontest.Keygen(t, group.ProfileCoordinator, 2, 2)
	_, url := open(t, "kms", "--dir", g.Dir, "--credentials-file", credentialsFile(t))
	const body = `{"KeyId":"alias/quorate","SigningAlgorithm":"ML_DSA_SHAKE_256","Message":"YQ=="}`
	header := func(name, value string) func(*http.Request) {
		return func(r *http.Request) { r.Header.Set(name, value) }
	}
	otherBody := func(r *http.Request) {
		r.Body = io.NopCloser(strings.NewReader(strings.Replace(body, "YQ", "Yg", 1)))
	}
	for name, c := range map[string]struct {
		change func(*kmsCall)
		want   string
	}{
		"none":              {func(c *kmsCall) { c.before = header("X-Extra", "two  spaces") }, `"Signature"`},
		"a session":         {func(c *kmsCall) { c.AccessKeyID, c.SessionToken = "SESSION", "token" }, `"Signature"`},
		"no session token":  {func(c *kmsCall) { c.AccessKeyID = "SESSION" }, "UnrecognizedClient"},
		"a wrong secret":    {func(c *kmsCall) { c.SecretAccessKey += "x" }, "InvalidSignature"},
		"an unknown ID":     {func(c *kmsCall) { c.AccessKeyID, c.SecretAccessKey = "OTHER", "" }, "UnrecognizedClient"},
		"an old date":       {func(c *kmsCall) { c.age = 6 * time.Minute }, "Signature expired"},
		"a future date":     {func(c *kmsCall) { c.age = -time.Hour }, "Signature expired"},
		"another service":   {func(c *kmsCall) { c.service = "s3" }, "InvalidSignature"},
		"an altered body":   {func(c *kmsCall) { c.after = otherBody }, "InvalidSignature"},
		"another host":      {func(c *kmsCall) { c.after = func(r *http.Request) { r.Host = "other" } }, "InvalidSignature"},
		"another operation": {func(c *kmsCall) { c.after = header("X-Amz-Target", "TrentService.Verify") }, "InvalidSignature"},
		"no signature":      {func(c *kmsCall) { c.after = header("Authorization", "") }, "MissingAuthenticationToken"},
		"a large body":      {func(c *kmsCall) { c.body += strings.Repeat(" ", 128<<10) }, "over the limit"},
		"a date made fresh": {func(c *kmsCall) {
			c.age, c.after = time.Minute, header("X-Amz-Date", time.Now().UTC().Format("20060102T150405Z"))
		}, "InvalidSignature"},
		"a claimed hash": {func(c *kmsCall) {
			c.before, c.after = header("X-Amz-Content-Sha256", fmt.Sprintf("%x", sha256.Sum256([]byte(body)))), otherBody
		}, "InvalidSignature"},
		"an unsigned operation": {func(c *kmsCall) {
			c.before, c.after = func(r *http.Request) { r.Header.Del("X-Amz-Target") }, header("X-Amz-Target", "TrentService.Sign")
		}, "IncompleteSignature"},
	} {
		call := kmsCall{Credentials: credentials, service: "kms", body: body, before: func(*http.Request) {}, after: func(*http.Request) {}}
		c.change(&call)
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, url, strings.NewReader(call.body))
		must(t, err)
		r.Header.Set("X-Amz-Target", "TrentService.Sign")
		call.before(r)
		hash := fmt.Sprintf("%x", sha256.Sum256([]byte(call.body)))
		must(t, v4.NewSigner().SignHTTP(t.Context(), call.Credentials, r, hash, call.service, "us-east-1", time.Now().Add(-call.age)))
		call.after(r)
		response, err := http.DefaultClient.Do(r)
		must(t, err)
		answer, err := io.ReadAll(response.Body)
		if must(t, errors.Join(err, response.Body.Close())); !bytes.Contains(answer, []byte(c.want)) {
			t.Errorf("%s: got %.200s, want %s", name, answer, c.want)
		}
	}
}
