package bridge

import (
	"context"
	"encoding/binary"
	"net"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"vhost-dedup/internal/testkit/frontend"
)

// Real guests carry their hints over the bridge in package vmtests.

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func listen(t *testing.T) *net.UnixListener {
	t.Helper()
	l, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(t.TempDir(), "s")})
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func expectCID(t *testing.T, vm *frontend.Conn, want uint64) {
	t.Helper()
	reply, err := vm.Get(frontend.GetConfig, frontend.Pack(uint32(0), uint32(8), uint32(0), uint64(0)))
	if err != nil {
		t.Fatal(err)
	}
	if got := binary.LittleEndian.Uint64(reply[12:]); got != want {
		t.Errorf("CID = %d, want %d", got, want)
	}
}

func TestVMsShareASocket(t *testing.T) {
	l := listen(t)
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan error, 1)
	go func() { ended <- Run(ctx, Config{Listener: l, CID: 42}) }()

	var vms [2]*frontend.Conn
	for i := range vms {
		vm, err := frontend.Dial(l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer vm.Close()
		expectCID(t, vm, 42)
		vms[i] = vm
	}
	if _, err := vms[0].Get(9999, nil); err == nil {
		t.Error("a message of no known type was answered")
	}
	expectCID(t, vms[1], 42)

	cancel()
	if err := <-ended; err != nil {
		t.Error(err)
	}
	if err := vms[1].AwaitHangUp(); err != nil {
		t.Error(err)
	}
}

func TestReservedCIDIsRefusedAtOnce(t *testing.T) {
	if err := Run(t.Context(), Config{Listener: listen(t), CID: 2}); err == nil || !strings.Contains(err.Error(), "reserved") {
		t.Errorf("got %v", err)
	}
}
