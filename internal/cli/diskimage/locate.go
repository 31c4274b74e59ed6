package diskimage

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/unicode/norm"

	"vhost-dedup/internal/base/fault"
)

// A role is what an image wants another file for.
type role string

const (
	roleBacking role = "backing file"
	roleData    role = "data file"
	roleExtent  role = "extent"
)

// isURL tells, as QEMU does, the names that are no paths: nbd:..., json:{...}.
var isURL = regexp.MustCompile(`^[^/]*:`).MatchString

// locate returns the path of a file that the layer names, provided that it may be
// read. A relative name is sought beside the layer, and never in the current
// directory, where another machine's file may have the same name. inUTF8 is a
// second spelling of the name.
func (c *chain) locate(l *layer, r role, name, inUTF8 string) (string, error) {
	relative := !filepath.IsAbs(name) && !isURL(name)
	ownExtent := r == roleExtent && !strings.ContainsAny(name, "/:") && strings.EqualFold(filepath.Ext(name), ".vmdk")
	switch {
	case relative && l.home == "":
		return "", fault.Invalid.Errorf("it wants the %s %q beside it; save it there unpacked, and if you trust it, name that with --follow-backing", r, name)
	case !c.follow && !ownExtent:
		return "", refuseToFollow(r, name, relative)
	case isURL(name):
		return name, nil
	}
	paths := l.candidates(r, name, inUTF8)
	if len(paths) == 0 {
		return "", fault.NotFound.Errorf("a %s is missing: there is no %q; put it, or a link to it, there", r, beside(l.home, inUTF8))
	}
	path := paths[0]
	if info, err := os.Lstat(path); !c.follow && err == nil && !info.Mode().IsRegular() {
		return "", refuseToFollow(r, name, relative)
	}
	if found := filepath.Base(path); found != filepath.Base(name) && found != filepath.Base(inUTF8) {
		c.warnf("it names the %s %q, which is missing, so %q was read; see that this is no other disk's", r, inUTF8, path)
	}
	if other := slices.IndexFunc(paths, func(p string) bool { return p != path && !SameFile(p, path) }); other >= 0 {
		c.warnf("its %s was read from %q, but %q may be the one that is meant", r, path, paths[other])
	}
	return path, nil
}

// candidates returns the files that name may stand for, the likeliest first.
func (l *layer) candidates(r role, name, inUTF8 string) (paths []string) {
	homes := []string{l.home}
	if target, err := filepath.EvalSymlinks(l.home); err == nil {
		homes = append(homes, target) // QEMU looks only beside a link
	}
	for _, home := range homes {
		tried := []string{beside(home, name), beside(home, inUTF8)}
		// qemu-img records a data file as it was typed: vm/x.data for vm/x.qcow2.
		if r == roleData && !filepath.IsAbs(name) && strings.HasSuffix(filepath.Dir(home), "/"+filepath.Dir(name)) {
			tried = append(tried, beside(home, filepath.Base(name)))
		}
		found := slices.DeleteFunc(tried, func(path string) bool {
			_, err := os.Stat(path)
			return errors.Is(err, fs.ErrNotExist)
		})
		if len(found) == 0 && l.Format == VMDK {
			found = ignoringCase(beside(home, inUTF8))
		}
		paths = append(paths, found...)
	}
	return paths
}

// beside does not clean the path, so that link/.. leads where the kernel takes it.
func beside(home, name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	dir, _ := filepath.Split(home)
	return dir + name
}

// ignoringCase returns the file that Windows or macOS would open for path, if
// there is only one.
func ignoringCase(path string) (found []string) {
	dir, name := filepath.Split(path)
	entries, _ := os.ReadDir(dir) // what cannot be listed has no match
	for _, entry := range entries {
		if strings.EqualFold(norm.NFC.String(entry.Name()), norm.NFC.String(name)) {
			found = append(found, dir+entry.Name())
		}
	}
	if len(found) > 1 {
		return nil
	}
	return found
}

func refuseToFollow(r role, name string, relative bool) error {
	where := ""
	if relative {
		where = " beside it"
	}
	return fault.Invalid.Errorf("it wants to read the %s %q%s; if you trust the image, add --follow-backing", r, name, where)
}

// openPart opens a file that an image names.
func openPart(path string) (*imageFile, error) {
	file, err := openFile(path)
	if err == nil && file.piped {
		return nil, errors.Join(fault.Invalid.Errorf("it is a pipe; only the image itself can be one"), file.Close())
	}
	return file, err
}
