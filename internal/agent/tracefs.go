package agent

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// span locates a field in a record.
type span struct{ offset, size int16 }

// fieldCopy moves one field of a tracepoint's record to a ring record.
type fieldCopy struct {
	from span
	to   int16
}

// tracepoint is a kernel tracepoint and the way from its records to ours.
type tracepoint struct {
	name   string
	id     uint64
	kind   eventKind
	copies []fieldCopy
}

// fieldSpec names a tracepoint's field and its place in a ring record.
type fieldSpec struct {
	name     string
	to       span
	optional bool
}

var filemapFields = []fieldSpec{
	{name: "pfn", to: span{recordPFN, 8}},
	{name: "i_ino", to: span{recordInode, 8}},
	{name: "index", to: span{recordIndex, 8}},
	{name: "s_dev", to: span{recordDevice, 4}},
	{name: "order", to: span{recordOrder, 1}, optional: true}, // since Linux 5.17
}

var tracepointSpecs = []struct {
	name     string
	kind     eventKind
	fields   []fieldSpec
	optional bool
}{
	{name: "filemap/mm_filemap_add_to_page_cache", kind: eventAdd, fields: filemapFields},
	{name: "filemap/mm_filemap_delete_from_page_cache", kind: eventDelete, fields: filemapFields},
	{
		name: "migrate/mm_migrate_pages", kind: eventMigrate,
		fields:   []fieldSpec{{name: "succeeded", to: span{recordIndex, 8}}},
		optional: true, // a kernel that lacks it never moves a page
	},
}

// findTracepoints asks the running kernel for the numbers and layouts of the
// tracepoints, which differ between builds.
func findTracepoints() ([]tracepoint, error) {
	const usual = "/sys/kernel/tracing"
	if _, err := os.Stat(usual + "/events"); err == nil {
		return readTracepoints(os.DirFS(usual))
	}
	mount, err := mountDetached("tracefs")
	if err != nil {
		return nil, fmt.Errorf("mount tracefs: %w; run as root, on a kernel with CONFIG_FTRACE", err)
	}
	defer unix.Close(mount)
	return readTracepoints(os.DirFS("/proc/self/fd/" + strconv.Itoa(mount)))
}

// mountDetached mounts a filesystem that only the returned descriptor reaches,
// and that goes with it.
func mountDetached(fstype string) (int, error) {
	config, err := unix.Fsopen(fstype, unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return 0, err
	}
	return unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY)
}

func readTracepoints(tracefs fs.FS) ([]tracepoint, error) {
	var found []tracepoint
	for _, spec := range tracepointSpecs {
		format, err := fs.ReadFile(tracefs, "events/"+spec.name+"/format")
		if spec.optional && errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, fmt.Errorf("%w; run as root, on a kernel with CONFIG_EVENT_TRACING", err)
		}
		t := tracepoint{name: spec.name, kind: spec.kind}
		if t.id, t.copies, err = parseFormat(string(format), spec.fields); err != nil {
			return nil, fmt.Errorf("tracepoint %s: %w; this kernel needs a newer agent", spec.name, err)
		}
		found = append(found, t)
	}
	return found, nil
}

// parseFormat reads a tracepoint's format file, whose lines of interest are
//
//	ID: 462
//		field:unsigned long pfn;	offset:8;	size:8;	signed:0;
func parseFormat(format string, wanted []fieldSpec) (id uint64, copies []fieldCopy, err error) {
	fields := make(map[string]span)
	for line := range strings.Lines(format) {
		if _, err := fmt.Sscanf(line, "ID: %d", &id); err == nil {
			continue
		}
		declaration, layout, _ := strings.Cut(line, ";")
		var at span
		if _, err := fmt.Sscanf(layout, " offset:%d; size:%d;", &at.offset, &at.size); err == nil {
			fields[declaration[strings.LastIndexByte(declaration, ' ')+1:]] = at
		}
	}
	if id == 0 {
		return 0, nil, errors.New("no ID")
	}
	for _, want := range wanted {
		from, ok := fields[want.name]
		if !ok && want.optional {
			continue
		}
		if _, loadable := accessWidth[from.size]; !loadable {
			return 0, nil, fmt.Errorf("no integer field %q", want.name)
		}
		// Both architectures are little-endian, so the first bytes of a
		// field are its low ones, and a short copy lands on zeros.
		from.size = min(from.size, want.to.size)
		copies = append(copies, fieldCopy{from: from, to: want.to.offset})
	}
	return id, copies, nil
}
