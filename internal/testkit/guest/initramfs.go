package guest

import (
	"bytes"
	"debug/elf"
	_ "embed"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

var (
	//go:embed init.sh
	initScript []byte
	//go:embed runner.sh
	runnerScript []byte
)

const (
	runnerPath = "/usr/local/sbin/guest-runner"
	loaderPath = "/lib64/ld-linux-x86-64.so.2"
)

var (
	programDirs = []string{"/sbin", "/bin", "/usr/sbin", "/usr/bin"}
	libraryDirs = []string{"/lib/x86_64-linux-gnu", "/usr/lib/x86_64-linux-gnu", "/usr/lib/x86_64-linux-gnu/ceph"}
	baseModules = []string{"pvpanic_mmio", "virtio_pci", "virtio_console", "virtio_blk"}
)

// initramfs picks what one guest needs out of the image.
type initramfs struct {
	*archive
	image image

	moduleFiles map[string]string // by module name; empty for one that is built in
	loadOrder   []string
}

func writeInitramfs(name string, im image, release string, c Config) error {
	return writeArchive(name, func(a *archive) error {
		r := &initramfs{archive: a, image: im}
		// The first entry of a name wins, so Files can replace any other.
		if err := r.hostFiles(c.Files); err != nil {
			return err
		}
		r.file("/init", initScript)
		r.file(runnerPath, runnerScript)
		if err := r.indexModules(release); err != nil {
			return err
		}
		base := Tool{programs: []string{"busybox"}, modules: slices.Concat(baseModules, c.Modules)}
		if c.Vsock != "" {
			base.modules = append(base.modules, "vmw_vsock_virtio_transport")
		}
		for _, tool := range append([]Tool{base}, c.Tools...) {
			if err := r.addTool(tool); err != nil {
				return err
			}
		}
		r.file("/modules/order", []byte(strings.Join(r.loadOrder, "\n")+"\n"))
		return nil
	})
}

func (r *initramfs) addTool(t Tool) error {
	if err := r.addNamed(t.programs, programDirs); err != nil {
		return err
	}
	if err := r.addNamed(t.libraries, libraryDirs); err != nil {
		return err
	}
	return r.addModules(t.modules)
}

func (r *initramfs) addNamed(names, dirs []string) error {
	for _, name := range names {
		path, err := r.image.find(name, dirs)
		if err != nil {
			return err
		}
		if err := r.addELF(path); err != nil {
			return err
		}
	}
	return nil
}

// addELF adds a program or library, or a link to one, with all that it loads.
func (r *initramfs) addELF(path string) error {
	if r.has[path] {
		return nil
	}
	if target, err := os.Readlink(r.image.path(path)); err == nil {
		r.link(path, target)
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		return r.addELF(target)
	}
	data, err := os.ReadFile(r.image.path(path))
	if err != nil {
		return err
	}
	r.file(path, data)
	object, err := elf.NewFile(bytes.NewReader(data))
	if err != nil {
		return fmt.Errorf("guest: %s: %w", path, err)
	}
	needed, err := object.ImportedLibraries()
	if err != nil || len(needed) == 0 {
		return err
	}
	if err := r.addELF(loaderPath); err != nil {
		return err
	}
	return r.addNamed(needed, libraryDirs)
}

func moduleName(path string) string {
	name, _, _ := strings.Cut(filepath.Base(path), ".ko")
	return strings.ReplaceAll(name, "-", "_")
}

// indexModules does the work of depmod, which unpacking the kernel did not run.
func (r *initramfs) indexModules(release string) error {
	dir := r.image.path("lib/modules/" + release)
	builtIn, err := os.ReadFile(filepath.Join(dir, "modules.builtin"))
	if err != nil {
		return err
	}
	r.moduleFiles = map[string]string{}
	for path := range strings.FieldsSeq(string(builtIn)) {
		r.moduleFiles[moduleName(path)] = ""
	}
	return filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
		if strings.Contains(filepath.Base(path), ".ko") {
			r.moduleFiles[moduleName(path)] = path
		}
		return err
	})
}

// addModules adds kernel modules, each to be loaded after those it depends on.
func (r *initramfs) addModules(names []string) error {
	for _, name := range names {
		name = moduleName(name)
		source, known := r.moduleFiles[name]
		if !known {
			return fmt.Errorf("guest: the kernel has no module %s", name)
		}
		path := "/modules/" + name + ".ko"
		if source == "" || r.has[path] {
			continue
		}
		// With these flags xz passes an uncompressed file through.
		data, err := exec.Command("xz", "--decompress", "--stdout", "--force", source).Output()
		if err != nil {
			return fmt.Errorf("guest: xz %s: %w", source, err)
		}
		r.file(path, data)
		depends, err := moduleDependencies(data)
		if err != nil {
			return fmt.Errorf("guest: %s: %w", source, err)
		}
		if err := r.addModules(depends); err != nil {
			return err
		}
		r.loadOrder = append(r.loadOrder, path)
	}
	return nil
}

func moduleDependencies(module []byte) ([]string, error) {
	object, err := elf.NewFile(bytes.NewReader(module))
	if err != nil {
		return nil, err
	}
	section := object.Section(".modinfo")
	if section == nil {
		return nil, nil
	}
	info, err := section.Data()
	for field := range strings.SplitSeq(string(info), "\x00") {
		if list, ok := strings.CutPrefix(field, "depends="); ok && list != "" {
			return strings.Split(list, ","), nil
		}
	}
	return nil, err
}
