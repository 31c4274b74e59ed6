package diskimage

import (
	"context"
	"fmt"
	"regexp"
	"strings"

	"vhost-dedup/internal/base/fault"
	"vhost-dedup/internal/cli/diskimage/vmdk"
)

// checkHeader refuses what QEMU would misread. It returns a VMDK's descriptor.
func (f *imageFile) checkHeader(format Format) (descriptor *vmdk.Descriptor, err error) {
	switch format {
	case VMDK:
		descriptor, err = f.vmdkDescriptor()
	case VHD:
		_, err = f.vhdFooter()
	case VDI:
		err = f.checkVDI()
	}
	return descriptor, err
}

// needsParent refuses a differencing disk of a format whose chains QEMU cannot follow.
func needsParent(format Format, merger string) error {
	return fault.Invalid.Errorf("it is a differencing %s, which holds only the changes to its parent; merge the two with %s, and import the result", format.Name(), merger)
}

// checkVDI refuses the VDI of a VirtualBox snapshot.
func (f *imageFile) checkVDI() error {
	const typeOffset = 76
	if f.length < smallSector { // QEMU would call the missing fields unsupported
		return truncated(f.path)
	}
	if f.has(signature{typeOffset, "\x03\x00\x00\x00"}) || f.has(signature{typeOffset, "\x04\x00\x00\x00"}) { // undo, differencing
		return needsParent(VDI, `"VBoxManage clonemedium"`)
	}
	return nil
}

var (
	errUnreplayedLog = fault.Invalid.Errorf("it was not closed properly, and its log must be replayed; run \"qemu-img check -r all\" on it, or on a copy")

	// otherCause matches QEMU's complaints about its own limits and about the host.
	otherCause = regexp.MustCompile(`(?i)unsupported|not support|unknown (driver|protocol)|is required|no such file|permission denied|too many open|" lock|failed to connect`)
)

// cannotOpen passes on QEMU's refusal, which alone is no proof of damage.
func cannotOpen(format Format, refusal error) error {
	// What is in quotes is a file's name, which may hold any words.
	words := refusal.Error()
	words = words[strings.LastIndex(words, "': ")+1:]
	switch {
	case strings.Contains(refusal.Error(), "log that needs to be replayed"):
		return errUnreplayedLog
	case format == VHDX && strings.Contains(words, "not supported"): // QEMU does not say which
		return fault.Invalid.Errorf("QEMU cannot open it (%w), and reads neither a differencing vhdx nor one with 4096-byte sectors; merge it with Hyper-V's Convert-VHD, or copy it to a raw image in Windows", refusal)
	case otherCause.MatchString(words):
		return fault.Invalid.Errorf("QEMU cannot open it (%w); remove that cause, or convert it with the program that made it", refusal)
	default:
		return fault.Damaged.Errorf("QEMU cannot open it (%w), so it may be truncated or not %s; compare it with its source, or name its format with --format", refusal, format.Name())
	}
}

func truncated(name string) error {
	return fault.Damaged.Errorf("it is truncated: %q ends before its data does; copy or download it again", name)
}

// check looks for lost metadata. QEMU reads what lies past the end of a file as
// zeros, so a truncated image would otherwise import without a complaint.
func (l *layer) check(ctx context.Context) error {
	// QEMU checks a VHDX file's length itself, but only to the sector.
	if length, _ := fileLength(l.Filename); l.Format == VHDX && length%smallSector != 0 {
		return truncated(l.Filename)
	}
	if l.Format == VMDK {
		if err := l.checkVMDK(); err != nil {
			return err
		}
	}
	// The exit status cannot serve: it also tells of leaked clusters, which do
	// no harm, and of formats that have no checks.
	var report struct {
		Corruptions int64 `json:"corruptions"`
		CheckErrors int64 `json:"check-errors"`
	}
	switch err := l.query(ctx, "check").decodeOutput(&report); {
	case report.Corruptions+report.CheckErrors == 0:
	case l.Dirty: // with lazy_refcounts, a sound image fails the check until its next use
		return fault.Invalid.Errorf("it was not closed properly, and cannot be checked until its reference counts are rebuilt; run \"qemu-img check -r all\" on it, or on a copy")
	default:
		return fault.Damaged.Errorf("%q is truncated or damaged (%w); copy it again, or see \"qemu-img check\"", l.Filename, err)
	}
	if l.Format == QCOW2 && !isURL(l.Filename) {
		return checkQCOW2End(ctx, l.Filename)
	}
	return nil
}

func unreadable(cause error) error {
	return fault.Damaged.Errorf("it is truncated or damaged (%w); copy or download it again", cause)
}

// replayLog finishes the writes that a VHDX's host had logged when it stopped, as
// that host would on opening it. It does so in a copy, which it returns.
func (i *Image) replayLog(ctx context.Context, file *imageFile) (_ *imageFile, err error) {
	if !file.temporary {
		if file, err = i.copyOf(i.inputOf(ctx, file)); err != nil {
			return nil, fault.KindOf(err).Wrap(fmt.Errorf("%w; making one here failed: %w", errUnreplayedLog, err))
		}
	}
	replay := (&layer{Filename: file.path, Format: VHDX}).tool(ctx, "qemu-img", "check", "-r", "all")
	if err := replay.Run(); err != nil {
		return nil, cannotOpen(VHDX, replay.explain(err))
	}
	i.warnf("it was not closed properly, so its log was replayed in a temporary copy; the disk is as after a power cut")
	return file, nil
}
