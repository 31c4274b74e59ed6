package store

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"

	"vhost-dedup/internal/testkit/assert"
)

func TestSecretsAreReadAsEditorsSaveThem(t *testing.T) {
	key, path := NewKey(), filepath.Join(t.TempDir(), "file")
	for name, form := range map[string]encoding.Encoding{
		"UTF-8 with a mark": unicode.UTF8BOM,
		"UTF-16LE":          unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16BE":          unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	} {
		save := func(text string) {
			assert.OK(t, os.WriteFile(path, assert.Must(form.NewEncoder().Bytes([]byte(text))), 0o600))
		}
		save(key.hex() + "\r\n")
		assert.Equal(t, "the key in "+name, assert.Must(ReadKeyFile(path)).hex(), key.hex())
		save("[default]\r\naws_access_key_id = id\r\naws_secret_access_key = secret\r\n")
		access := assert.Must(NewAccess("s3://bucket", key, environment("AWS_ENDPOINT_URL", "http://127.0.0.1:1", "AWS_SHARED_CREDENTIALS_FILE", path)))
		assert.Equal(t, "the secret in "+name, access.reveal().S3.SecretKey, "secret")
	}
}

func TestPlaceIsAddressAndServer(t *testing.T) {
	at := func(endpoint, secret string) Access {
		return assert.Must(NewAccess("s3://bucket", NewKey(), environment("AWS_ENDPOINT_URL", endpoint, "AWS_ACCESS_KEY_ID", "id", "AWS_SECRET_ACCESS_KEY", secret)))
	}
	first := at("http://127.0.0.1:1", "old")
	assert.True(t, "credentials are no part of it", first.SamePlace(at("http://127.0.0.1:1", "new")))
	assert.True(t, "the server is", !first.SamePlace(at("http://127.0.0.1:2", "old")))
}

// Every read of a lazy volume compares two, and a bundle of authorities is large.
func TestAccessesAreComparedInPlace(t *testing.T) {
	key := NewKey()
	with := func(secret string) Access {
		return assert.Must(NewAccess("s3://bucket", key, environment("AWS_ENDPOINT_URL", "http://127.0.0.1:1", "AWS_ACCESS_KEY_ID", "id", "AWS_SECRET_ACCESS_KEY", secret)))
	}
	first, same := with("old"), with("old")
	assert.True(t, "the same secret is equal", first.Equal(same))
	assert.True(t, "another is not", !first.Equal(with("new")))
	assert.True(t, "nor is none", !first.Equal(Access{}) && !Access{}.Equal(first))
	assert.Equal(t, "allocations", testing.AllocsPerRun(100, func() { first.Equal(same) }), 0)
}

func TestCredentialsAreReadAsPeopleWriteThem(t *testing.T) {
	path := filepath.Join(t.TempDir(), "credentials")
	read := func(text string, env ...string) (string, error) {
		assert.OK(t, os.WriteFile(path, []byte(text), 0o600))
		c, err := s3FromEnvironment(environment(append(env, "AWS_ENDPOINT_URL", "http://127.0.0.1:1", "AWS_SHARED_CREDENTIALS_FILE", path)...))
		return c.AccessKeyID + " " + c.SecretKey, err
	}
	for _, text := range []string{
		"[default]\naws_access_key_id=id\naws_secret_access_key=a#b=\n[other]\naws_access_key_id=no",
		"[ default ] # mine\r  AWS_ACCESS_KEY_ID: id\raws_secret_access_key:\ta#b=",
		"[default]\naws_access_key_id = id ; old\n# aws_access_key_id = no\naws_secret_access_key = a#b= # new",
		"[default]\naws_access_key_id = 'id'\naws_secret_access_key = \"a#b=\" # quoted",
	} {
		assert.Equal(t, text, assert.Must(read(text)), "id a#b=")
	}
	assert.Equal(t, "values that begin like comments", assert.Must(read("[default]\naws_access_key_id=;id\naws_secret_access_key = #a # b")), ";id #a")
	assert.Equal(t, "variables from a file with CRLF", assert.Must(read("", "AWS_ACCESS_KEY_ID", "id\r", "AWS_SECRET_ACCESS_KEY", "secret\r")), "id secret")

	refused := func(words, text string, env ...string) {
		t.Helper()
		if _, err := read(text, env...); err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hush") {
			t.Errorf("got %v, want an error with %q and no secret", err, words)
		}
	}
	refused(`no profile "typo"`, "[default]\naws_access_key_id=hush", "AWS_PROFILE", "typo")
	refused("aws_secret_access_key", "[default]\naws_access_key_id=hush")
	refused("aws_secret_access_key", "[default]\naws_access_key_id=hush\naws_secret_access_key = # none")
	refused("control character", "[default]\naws_access_key_id=hush\x00\naws_secret_access_key=hush")
	refused("AWS_SESSION_TOKEN", "", "AWS_SESSION_TOKEN", "hush\nhush")
}

func TestKeyInPlaceOfItsFileIsNotRepeated(t *testing.T) {
	key := NewKey().hex()
	_, err := ReadKeyFile(key)
	assert.True(t, "it is refused without the key", err != nil && !strings.Contains(err.Error(), key))
	assert.True(t, "and init makes no file of that name", !errors.Is(err, fs.ErrNotExist))
}
