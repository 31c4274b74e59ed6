package qemu

import (
	"context"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"vhost-dedup/internal/base/fault"
)

const (
	devicesPath  = "/machine/peripheral" // where devices that have an id are
	pollInterval = 50 * time.Millisecond
)

// Attach hot-plugs disk, on the given PCI bus or on any that can take it. If it
// fails, the VM is as it was.
func (m *Monitor) Attach(ctx context.Context, disk Disk, bus string) error {
	if err := m.requireSharedMemory(ctx); err != nil {
		return err
	}
	switch hasDevice, hasChardev, err := m.parts(ctx, disk); {
	case err != nil:
		return err
	case hasDevice:
		return fault.Conflict.Errorf("this VM already has volume %q", disk.Name)
	case hasChardev: // left by an attach or a detach that was killed
		if err := m.removeChardev(ctx, disk); err != nil {
			return err
		}
	}
	// From here on an interrupt must not stop us between two steps.
	ctx = context.WithoutCancel(ctx)
	if err := m.addChardev(ctx, disk); err != nil {
		return fmt.Errorf("QEMU cannot connect to volume %q: %w; if it runs as another user, start the daemon with --socket-group", disk.Name, err)
	}
	if err := m.addDevice(ctx, disk, bus); err != nil {
		return errors.Join(fmt.Errorf("attach volume %q: %w", disk.Name, err), m.removeChardev(ctx, disk))
	}
	return nil
}

// Detach asks the guest to give up disk, and waits up to timeout for it to.
func (m *Monitor) Detach(ctx context.Context, disk Disk, timeout time.Duration) error {
	hasDevice, hasChardev, err := m.parts(ctx, disk)
	if err != nil {
		return err
	}
	if !hasDevice && !hasChardev {
		return fault.NotFound.Errorf("this VM has no volume %q from \"attach\" or \"qemu-args\"; check the name and --qmp", disk.Name)
	}
	if hasDevice {
		if err := m.requestUnplug(ctx, disk); err != nil {
			return err
		}
	}
	for deadline := time.Now().Add(timeout); hasDevice; time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			return fault.Conflict.Errorf("the guest has not released volume %q after %v; make sure that it is running, unmount the disk in it, and detach again", disk.Name, timeout)
		}
		if hasDevice, _, err = m.parts(ctx, disk); err != nil {
			return err
		}
	}
	return m.removeChardev(ctx, disk)
}

// requestUnplug allows for an earlier request, which the guest may answer at any moment.
func (m *Monitor) requestUnplug(ctx context.Context, disk Disk) error {
	refusal := execute(ctx, m, "device_del", fields{"id": disk.id()})
	if refusal == nil || strings.Contains(refusal.Error(), "already in the process of unplug") {
		return nil
	}
	if hasDevice, _, err := m.parts(ctx, disk); err != nil || !hasDevice {
		return err
	}
	return fmt.Errorf("QEMU cannot unplug volume %q: %w; shut the VM down instead", disk.Name, refusal)
}

// requireSharedMemory checks that the daemon will be able to map the VM's RAM.
func (m *Monitor) requireSharedMemory(ctx context.Context) error {
	backends, err := query[[]struct {
		ID    string `json:"id"`
		Share bool   `json:"share"`
	}](ctx, m, "query-memdev", fields{})
	if err != nil {
		return err
	}
	// A NUMA machine has no main backend, and then any shared one will do.
	main, _ := m.attribute(ctx, "/machine", "memory-backend")
	for _, backend := range backends {
		if !backend.Share || main != "" && path.Base(main) != backend.ID {
			continue
		}
		// Plain RAM has no file to hand over, even with share=on.
		if kind, err := m.attribute(ctx, "/objects/"+backend.ID, "type"); err != nil || kind != "memory-backend-ram" {
			return err
		}
	}
	return fault.Invalid.Errorf("this VM's RAM is not shared, so the daemon cannot reach it; restart QEMU with " +
		"-object memory-backend-memfd,id=ram,size=SIZE,share=on -machine memory-backend=ram")
}

// parts reports which of a disk's two parts the VM has.
func (m *Monitor) parts(ctx context.Context, disk Disk) (hasDevice, hasChardev bool, err error) {
	isDisk := func(p property) bool { return p.Name == disk.id() }
	devices, err := m.properties(ctx, devicesPath)
	if err != nil {
		return false, false, err
	}
	chardevs, err := m.properties(ctx, "/chardevs")
	return slices.ContainsFunc(devices, isDisk), slices.ContainsFunc(chardevs, isDisk), err
}

// variant is how QMP spells one case of a union.
type variant[T any] struct {
	Type string `json:"type"`
	Data T      `json:"data"`
}

type socketBackend struct {
	Address      variant[fields] `json:"addr"`
	Server       bool            `json:"server"`
	Seconds      int             `json:"reconnect,omitempty"`
	Milliseconds int             `json:"reconnect-ms,omitempty"`
}

// addChardev connects once without reconnection first. With it, QEMU would
// report no error, and then freeze the VM in device_add until it got through.
func (m *Monitor) addChardev(ctx context.Context, disk Disk) error {
	backend := socketBackend{Address: variant[fields]{"unix", fields{"path": disk.Socket}}}
	add := func() error {
		return execute(ctx, m, "chardev-add", struct {
			ID      string                 `json:"id"`
			Backend variant[socketBackend] `json:"backend"`
		}{disk.id(), variant[socketBackend]{"socket", backend}})
	}
	if err := add(); err != nil {
		return err
	}
	if err := m.removeChardev(ctx, disk); err != nil {
		return err
	}
	if v := m.socket.Version.QEMU; (Version{v.Major, v.Minor}).countsReconnectInMilliseconds() {
		backend.Milliseconds = reconnectMilliseconds
	} else {
		backend.Seconds = 1
	}
	return add()
}

// removeChardev waits out the moment for which a deleted device still holds it.
func (m *Monitor) removeChardev(ctx context.Context, disk Disk) error {
	for deadline := time.Now().Add(answerTimeout); ; time.Sleep(pollInterval) {
		err := execute(ctx, m, "chardev-remove", fields{"id": disk.id()})
		if err == nil || !strings.Contains(err.Error(), "is busy") || time.Now().After(deadline) {
			return err
		}
	}
}

func (m *Monitor) addDevice(ctx context.Context, disk Disk, bus string) error {
	device := fields{"driver": diskDriver, "id": disk.id(), "chardev": disk.id()}
	if bus != "" {
		device["bus"] = bus
	}
	err := execute(ctx, m, "device_add", device)
	if err == nil || bus != "" || !strings.Contains(err.Error(), "does not support hotplugging") {
		return err
	}
	// A PCI Express machine takes new devices only in its root ports.
	if device["bus"], err = m.freeRootPort(ctx); err != nil {
		return err
	}
	return execute(ctx, m, "device_add", device)
}

func (m *Monitor) freeRootPort(ctx context.Context) (string, error) {
	devices, err := m.properties(ctx, devicesPath)
	if err != nil {
		return "", err
	}
	for _, device := range devices {
		if device.Type != "child<pcie-root-port>" {
			continue
		}
		bus, err := m.properties(ctx, path.Join(devicesPath, device.Name, device.Name))
		if err != nil {
			return "", err
		}
		if !slices.ContainsFunc(bus, func(p property) bool { return strings.HasPrefix(p.Name, "child[") }) {
			return device.Name, nil
		}
	}
	return "", fault.Conflict.Errorf("this VM has no free PCI Express port; restart QEMU with -device pcie-root-port,id=portN,chassis=N for each disk to come")
}
