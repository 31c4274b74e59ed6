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

// A device is a vhost-user device with its socket, which share an id.
type device struct {
	id, driver, socket string
	name               string // for messages
	release            string // what makes the guest let go of it
	stuck              string // what to do if its bus does not unplug
}

func (d Disk) device() device {
	return device{
		id: d.id(), driver: diskDriver, socket: d.Socket, name: fmt.Sprintf("volume %q", d.Name),
		release: "make sure that it is running, unmount the disk in it,", stuck: "shut the VM down instead",
	}
}

func bridgeDevice(socket string) device {
	return device{
		id: bridgeID, driver: bridgeDriver, socket: socket, name: "vsock bridge", release: "make sure that it is running,",
		stuck: "next time start the VM with \"qemu-args --vsock none\" and a pcie-root-port, and run \"attach --bridge\"",
	}
}

// Attach hot-plugs disk, on the given PCI bus or on any that can take it. If it
// fails, the VM is as it was.
func (m *Monitor) Attach(ctx context.Context, disk Disk, bus string) error {
	return m.attach(ctx, disk.device(), bus)
}

// AttachBridge is Attach for the vsock device of the bridge at socket.
func (m *Monitor) AttachBridge(ctx context.Context, socket, bus string) error {
	return m.attach(ctx, bridgeDevice(socket), bus)
}

func (m *Monitor) attach(ctx context.Context, d device, bus string) error {
	if err := m.requireSharedMemory(ctx); err != nil {
		return err
	}
	switch hasDevice, hasChardev, err := m.parts(ctx, d); {
	case err != nil:
		return err
	case hasDevice:
		return fault.Conflict.Errorf("this VM already has %s", d.name)
	case hasChardev: // left by an attach or a detach that was killed
		if err := m.removeChardev(ctx, d); err != nil {
			return err
		}
	}
	// From here on an interrupt must not stop us between two steps.
	ctx = context.WithoutCancel(ctx)
	if err := m.addChardev(ctx, d); err != nil {
		return fmt.Errorf("QEMU cannot connect to %s: %w; if it runs as another user, start the daemon with --socket-group", d.name, err)
	}
	if err := m.addDevice(ctx, d, bus); err != nil {
		return errors.Join(fmt.Errorf("attach %s: %w", d.name, err), m.removeChardev(ctx, d))
	}
	return nil
}

// Detach asks the guest to give up disk, and waits up to timeout for it to.
func (m *Monitor) Detach(ctx context.Context, disk Disk, timeout time.Duration) error {
	return m.detach(ctx, disk.device(), timeout)
}

// DetachBridge is Detach for the bridge's device, with which QEMU does not migrate.
func (m *Monitor) DetachBridge(ctx context.Context, timeout time.Duration) error {
	return m.detach(ctx, bridgeDevice(""), timeout)
}

func (m *Monitor) detach(ctx context.Context, d device, timeout time.Duration) error {
	hasDevice, hasChardev, err := m.parts(ctx, d)
	if err != nil {
		return err
	}
	if !hasDevice && !hasChardev {
		return fault.NotFound.Errorf("this VM has no %s from \"attach\" or \"qemu-args\"; check the name and --qmp", d.name)
	}
	if hasDevice {
		if err := m.requestUnplug(ctx, d); err != nil {
			return err
		}
	}
	for deadline := time.Now().Add(timeout); hasDevice; time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			return fault.Conflict.Errorf("the guest has not released %s after %v; %s and detach again", d.name, timeout, d.release)
		}
		if hasDevice, _, err = m.parts(ctx, d); err != nil {
			return err
		}
	}
	return m.removeChardev(ctx, d)
}

// requestUnplug allows for an earlier request, which the guest may answer at any moment.
func (m *Monitor) requestUnplug(ctx context.Context, d device) error {
	refusal := execute(ctx, m, "device_del", fields{"id": d.id})
	if refusal == nil || strings.Contains(refusal.Error(), "already in the process of unplug") {
		return nil
	}
	if hasDevice, _, err := m.parts(ctx, d); err != nil || !hasDevice {
		return err
	}
	return fmt.Errorf("QEMU cannot unplug %s: %w; %s", d.name, refusal, d.stuck)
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

// parts reports which of a device's two parts the VM has.
func (m *Monitor) parts(ctx context.Context, d device) (hasDevice, hasChardev bool, err error) {
	isOurs := func(p property) bool { return p.Name == d.id }
	devices, err := m.properties(ctx, devicesPath)
	if err != nil {
		return false, false, err
	}
	chardevs, err := m.properties(ctx, "/chardevs")
	return slices.ContainsFunc(devices, isOurs), slices.ContainsFunc(chardevs, isOurs), err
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
func (m *Monitor) addChardev(ctx context.Context, d device) error {
	backend := socketBackend{Address: variant[fields]{"unix", fields{"path": d.socket}}}
	add := func() error {
		return execute(ctx, m, "chardev-add", struct {
			ID      string                 `json:"id"`
			Backend variant[socketBackend] `json:"backend"`
		}{d.id, variant[socketBackend]{"socket", backend}})
	}
	if err := add(); err != nil || d.driver == bridgeDriver { // which cannot reconnect
		return err
	}
	if err := m.removeChardev(ctx, d); err != nil {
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
func (m *Monitor) removeChardev(ctx context.Context, d device) error {
	for deadline := time.Now().Add(answerTimeout); ; time.Sleep(pollInterval) {
		err := execute(ctx, m, "chardev-remove", fields{"id": d.id})
		if err == nil || !strings.Contains(err.Error(), "is busy") || time.Now().After(deadline) {
			return err
		}
	}
}

func (m *Monitor) addDevice(ctx context.Context, d device, bus string) error {
	args := fields{"driver": d.driver, "id": d.id, "chardev": d.id}
	if bus != "" {
		args["bus"] = bus
	}
	err := execute(ctx, m, "device_add", args)
	if err == nil || bus != "" || !strings.Contains(err.Error(), "does not support hotplugging") {
		return err
	}
	// A PCI Express machine takes new devices only in its root ports.
	if args["bus"], err = m.freeRootPort(ctx); err != nil {
		return err
	}
	return execute(ctx, m, "device_add", args)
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
