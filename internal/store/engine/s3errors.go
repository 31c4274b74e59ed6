package engine

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
)

// An action is what a request needed the right to do.
type action string

const (
	reading  action = "read"
	listing  action = "list"
	writing  action = "write"
	deleting action = "delete"
)

// maxSkew is how far a signature's time may be from the server's.
const maxSkew = 15 * time.Minute

// A skew is how far this host's clock is ahead of the server's.
type skew time.Duration

func (s skew) Error() string {
	side := "ahead of"
	if s < 0 {
		side = "behind"
	}
	return fmt.Sprintf("this host's clock is %v %s the server's", time.Duration(s).Abs().Round(time.Second), side)
}

// wrongClock goes by the date of a refusal, since servers differ in its code.
func wrongClock(reply *http.Response) error {
	if reply.StatusCode != http.StatusForbidden && reply.StatusCode != http.StatusUnauthorized {
		return nil
	}
	if date, err := http.ParseTime(reply.Header.Get("Date")); err == nil && time.Since(date).Abs() > maxSkew {
		return skew(time.Since(date))
	}
	return nil
}

// A refusal is known by one of its codes or, where servers give it only a
// general code, by some words of its message in lower case.
type refusal struct {
	codes, words []string
	kind         error
	cause        string
}

var refusals = []refusal{
	{[]string{"RequestTimeTooSkewed"}, nil, ErrRefused, "this host's clock is too far from the server's"},
	{[]string{"AuthorizationHeaderMalformed", "PermanentRedirect", "IllegalLocationConstraintException", "InvalidRegion"}, nil, ErrRefused, otherRegion},
	{[]string{"InvalidObjectState"}, nil, ErrRefused,
		"the object is archived; restore the store's objects on the server, and keep lifecycle rules from archiving them"},
	{[]string{"ObjectLocked", "ObjectLockedByBucketPolicy", "RetentionPolicyNotMet"}, []string{"object lock", "worm protected", "retention", "legal hold"}, ErrRefused,
		"Object Lock or a retention rule protects the object"},
	{[]string{"KMS.DisabledException", "KMS.NotFoundException", "KMS.KMSInvalidStateException"}, []string{"kms:", "kms key"}, ErrDenied,
		"the server cannot use the bucket's KMS key for these credentials"},
	{[]string{"UserSuspended", "AccountProblem", "AllAccessDisabled", "NotSignedUp"}, nil, ErrDenied, "the account or the bucket is suspended"},
	{nil, []string{"cap exceeded"}, ErrRefused, "the account has reached a cap on its use"},
	{[]string{"ExpiredToken", "TokenRefreshRequired"}, nil, ErrCredentials, "the session token has expired"},
	{[]string{"InvalidAccessKeyId"}, nil, ErrCredentials, "the server knows no such access key"},
	{[]string{"SignatureDoesNotMatch"}, nil, ErrCredentials, "the secret key is wrong, or a proxy changes requests"},
}

const otherRegion = "the bucket is in another region"

func (r refusal) matches(reply minio.ErrorResponse) bool {
	return slices.Contains(r.codes, reply.Code) ||
		slices.ContainsFunc(r.words, func(words string) bool { return strings.Contains(strings.ToLower(reply.Message), words) })
}

// translate names the cause of a failure. It quotes only the code of a reply: its
// message may repeat credentials.
func translate(err error, tried action) error {
	reply, ok := errors.AsType[minio.ErrorResponse](err)
	if !ok {
		return translateTransport(err)
	}
	status := reply.StatusCode
	said := fmt.Sprintf("HTTP %d %.40q", status, reply.Code)
	because := func(kind error, cause string) error { return fmt.Errorf("%w: %s (%s)", kind, cause, said) }
	switch {
	case reply.Code == "NoSuchBucket":
		return ErrNoBucket
	case reply.Code == "NoSuchKey":
		return ErrNotFound
	case status == http.StatusPreconditionFailed:
		return ErrExists
	case strings.HasSuffix(reply.Code, "QuotaExceeded") || status == http.StatusInsufficientStorage:
		return fmt.Errorf("%w: %s", ErrFull, said)
	case status == http.StatusNotImplemented:
		return because(ErrRefused, fmt.Sprintf("the server does not implement this way to %s", tried))
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout,
		reply.Code == "RequestTimeout", reply.Code == "XAmzContentSHA256Mismatch", reply.Code == "BadDigest":
		return errors.New(said)
	}
	for _, r := range refusals {
		if r.matches(reply) {
			return because(r.kind, r.cause)
		}
	}
	switch {
	case status == http.StatusConflict:
		return errors.New(said)
	case status == http.StatusMovedPermanently:
		return because(ErrRefused, otherRegion)
	case status >= http.StatusMultipleChoices && status < http.StatusBadRequest:
		return because(ErrRefused, "the server redirects to another, which is not followed")
	case status == http.StatusRequestEntityTooLarge || reply.Code == "EntityTooLarge":
		return because(ErrRefused, "the server, or a proxy before it, limits the size of requests; a pack needs 17 MiB")
	case status == http.StatusUnauthorized || strings.HasSuffix(reply.Code, "Token"):
		return fmt.Errorf("%w (%s)", ErrCredentials, said)
	case status == http.StatusForbidden || status == http.StatusMethodNotAllowed:
		return because(ErrDenied, fmt.Sprintf("the server does not let these credentials %s here", tried))
	}
	return fmt.Errorf("%w: %s", ErrRefused, said)
}

// translateTransport is for the failures that are no reply of S3.
func translateTransport(err error) error {
	if ahead, ok := errors.AsType[skew](err); ok {
		return fmt.Errorf("%w: %w", ErrRefused, ahead)
	}
	if invalid, ok := errors.AsType[x509.CertificateInvalidError](err); ok && invalid.Reason == x509.Expired {
		return fmt.Errorf("%w: the server's certificate is out of date, or this host's clock is wrong: %w", ErrRefused, err)
	}
	if _, bad := errors.AsType[*tls.CertificateVerificationError](err); bad || errors.Is(err, http.ErrSchemeMismatch) {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return err
}
