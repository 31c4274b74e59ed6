package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"vhost-dedup/internal/store/engine"
)

// s3FromEnvironment has no default endpoint and asks no service for credentials.
func s3FromEnvironment(getenv func(string) string) (c engine.S3Config, err error) {
	c = engine.S3Config{
		Endpoint:     cmp.Or(getenv("AWS_ENDPOINT_URL_S3"), getenv("AWS_ENDPOINT_URL")),
		Region:       cmp.Or(getenv("AWS_REGION"), getenv("AWS_DEFAULT_REGION")),
		AccessKeyID:  getenv("AWS_ACCESS_KEY_ID"),
		SecretKey:    getenv("AWS_SECRET_ACCESS_KEY"),
		SessionToken: getenv("AWS_SESSION_TOKEN"),
	}
	if c.Endpoint == "" {
		return c, errors.New("an s3:// store needs its server's URL in AWS_ENDPOINT_URL")
	}
	if path := getenv("AWS_CA_BUNDLE"); path != "" {
		if c.CABundle, err = readSmallFile(path); err != nil {
			return c, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
		}
	}
	if c.AccessKeyID == "" && c.SecretKey == "" {
		profile, err := sharedProfile(getenv)
		if err != nil {
			return c, err
		}
		c.AccessKeyID, c.SecretKey, c.SessionToken = profile["aws_access_key_id"], profile["aws_secret_access_key"], profile["aws_session_token"]
	}
	if c.AccessKeyID == "" || c.SecretKey == "" {
		return c, errors.New("an s3:// store needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a profile with both in AWS_SHARED_CREDENTIALS_FILE")
	}
	return c, nil
}

// sharedProfile reads a section of the shared credentials file. The reader in
// minio-go would run the programs that such a file names, and quote its lines in errors.
func sharedProfile(getenv func(string) string) (map[string]string, error) {
	named, home := getenv("AWS_SHARED_CREDENTIALS_FILE"), getenv("HOME")
	if named == "" && home == "" {
		return nil, nil
	}
	text, err := readSmallFile(cmp.Or(named, filepath.Join(home, ".aws", "credentials")))
	if err != nil && (named != "" || !errors.Is(err, fs.ErrNotExist)) {
		return nil, fmt.Errorf("read the S3 credentials: %w", err)
	}
	profile, wanted, inside := map[string]string{}, "["+cmp.Or(getenv("AWS_PROFILE"), "default")+"]", false
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); strings.HasPrefix(line, "[") {
			inside = strings.HasPrefix(line, wanted)
		} else if name, value, ok := strings.Cut(line, "="); ok && inside {
			profile[strings.ToLower(strings.TrimSpace(name))] = strings.TrimSpace(value)
		}
	}
	return profile, nil
}
