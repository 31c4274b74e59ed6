package layout

import (
	"os"
	"path/filepath"
	"testing"

	"vhost-dedup/internal/testkit/assert"
)

func TestServiceSettingsAreReadAsSystemdDoes(t *testing.T) {
	settings := filepath.Join(t.TempDir(), "settings")
	if got, err := ReadService(settings); err != nil || got != (Service{Pool: systemPool}) {
		t.Errorf("without the file: %+v, %v", got, err)
	}
	for text, want := range map[string]Service{
		"#VHOST_DEDUP_POOL=/a\n ; VHOST_DEDUP_POOL=/b\nexport VHOST_DEDUP_POOL=/c": {Pool: systemPool},
		"NOTE='one\nVHOST_DEDUP_POOL=/a\n'":                                        {Pool: systemPool},
		"VHOST_DEDUP_POOL=/var/lib/vhost-dedup/":                                   {Pool: systemPool},
		"VHOST_DEDUP_DATA=/dev/sdb":                                                {systemPool, true},
		"VHOST_DEDUP_POOL=/a\n  VHOST_DEDUP_POOL = /b \r\n":                        {"/b", true},
		"VHOST_DEDUP_POOL=srv/$pool # it's":                                        {"/srv/$pool # it's", true},
		"VHOST_DEDUP_POOL=/a\\ b\\\n/c\nX=1":                                       {"/a b/c", true},
		`VHOST_DEDUP_POOL="/a \"b\" \c" '/d\\'`:                                    {`/a "b" \c/d\\`, true},
	} {
		assert.OK(t, os.WriteFile(settings, []byte(text), 0o600))
		if got, err := ReadService(settings); err != nil || got != want {
			t.Errorf("%q gave %+v, %v; want %+v", text, got, err, want)
		}
	}
	if _, err := ReadService(t.TempDir()); err == nil {
		t.Error("settings that cannot be read were taken for none")
	}
}
