package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"vhost-dedup/internal/store/engine"
)

// s3FromEnvironment has no default endpoint and asks no service for credentials.
func s3FromEnvironment(getenv func(string) string) (c engine.S3Config, err error) {
	// A request that holds a stray character cannot be sent, which would look like an outage.
	setting := func(name string) string {
		value := strings.TrimSpace(getenv(name))
		if strings.ContainsFunc(value, unicode.IsControl) {
			err = fmt.Errorf("%s holds a control character", name)
		}
		return value
	}
	c = engine.S3Config{
		Endpoint:     cmp.Or(setting("AWS_ENDPOINT_URL_S3"), setting("AWS_ENDPOINT_URL")),
		Region:       cmp.Or(setting("AWS_REGION"), setting("AWS_DEFAULT_REGION")),
		AccessKeyID:  setting("AWS_ACCESS_KEY_ID"),
		SecretKey:    setting("AWS_SECRET_ACCESS_KEY"),
		SessionToken: setting("AWS_SESSION_TOKEN"),
	}
	bundle, shared, profile := setting("AWS_CA_BUNDLE"), setting("AWS_SHARED_CREDENTIALS_FILE"), setting("AWS_PROFILE")
	switch {
	case err != nil:
		return c, err
	case c.Endpoint == "":
		return c, errors.New("an s3:// store needs its server's URL in AWS_ENDPOINT_URL")
	case bundle != "":
		if c.CABundle, err = readSmallFile(bundle); err != nil {
			return c, fmt.Errorf("AWS_CA_BUNDLE: %w", err)
		}
	}
	if home := getenv("HOME"); c.AccessKeyID == "" && c.SecretKey == "" && shared+home != "" {
		err := readProfile(&c, cmp.Or(shared, filepath.Join(home, ".aws", "credentials")), cmp.Or(profile, "default"))
		if err != nil && (shared != "" || !errors.Is(err, fs.ErrNotExist)) {
			return c, fmt.Errorf("read the S3 credentials: %w", err)
		}
	}
	if c.AccessKeyID == "" || c.SecretKey == "" {
		return c, errors.New("an s3:// store needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a profile with both in AWS_SHARED_CREDENTIALS_FILE")
	}
	return c, nil
}

var (
	sectionLine = regexp.MustCompile(`^\[\s*(.*?)\s*\]`)
	settingLine = regexp.MustCompile(`^(\w+)\s*[=:]\s*(?:"(.*?)"|'(.*?)'|[#;](?:\s.*)?|(.*?))(?:\s+[#;].*)?$`)
)

// readProfile takes the credentials from a section of the shared file. The reader in
// minio-go would run the programs that such a file names, and quote its lines in errors.
func readProfile(c *engine.S3Config, path, profile string) error {
	text, err := readSmallFile(path)
	if err != nil {
		return err
	}
	values, section, found := map[string]string{}, "", false
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimSpace(line)
		if match := sectionLine.FindStringSubmatch(line); match != nil {
			section = match[1]
			found = found || section == profile
		} else if match := settingLine.FindStringSubmatch(line); match != nil && section == profile {
			values[strings.ToLower(match[1])] = cmp.Or(match[2:]...)
		}
	}
	c.AccessKeyID, c.SecretKey, c.SessionToken = values["aws_access_key_id"], values["aws_secret_access_key"], values["aws_session_token"]
	switch {
	case !found:
		return fmt.Errorf("%s has no profile %q; name one in AWS_PROFILE", path, profile)
	case c.AccessKeyID == "" || c.SecretKey == "":
		return fmt.Errorf("profile %q in %s needs both aws_access_key_id and aws_secret_access_key", profile, path)
	case strings.ContainsFunc(c.AccessKeyID+c.SecretKey+c.SessionToken, unicode.IsControl):
		return fmt.Errorf("profile %q in %s holds a control character", profile, path)
	}
	return nil
}
